//! Signing messages with a shared secret (HMAC-SHA256), so that the secret itself never crosses the network.

use std::path::Path;
use std::time::{Duration, SystemTime};

use aws_lc_rs::{digest, hmac};
use base64::prelude::{BASE64_STANDARD, Engine};
use riffle_dash::ByteSize;

use crate::file::{FileError, read_text};

/// The response header that holds a [receipt](Signer::receipt).
pub const RECEIPT: &str = "authentication-info";
/// The fewest characters of a secret.
pub const MIN_SECRET: usize = 16;
const MAX_SECRET: ByteSize = ByteSize::kib(4);

/// How far apart neighbours' clocks may be. A message that is replayed within this time says nothing new.
const MAX_SKEW: Duration = Duration::from_secs(300);

/// Signs and verifies messages with the shared secret.
pub struct Signer(hmac::Key);

/// A request's `Authorization` whose signature is valid. The body has yet to be checked against it.
pub struct Credential<'a> {
    digest: &'a str,
}

impl Signer {
    /// A signer with this secret.
    pub fn new(secret: &str) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()))
    }

    /// A signer with the secret in `file`, or else the one that is `given`; `None` without either.
    pub fn of(given: Option<&str>, file: Option<&Path>) -> Result<Option<Self>, FileError> {
        let Some(path) = file else { return Ok(given.map(|secret| Self::new(secret.trim()))) };
        match read_text(path, MAX_SECRET)?.trim() {
            secret if secret.len() < MIN_SECRET => {
                Err(FileError::new(path, format_args!("a secret has {MIN_SECRET} characters at least")))
            }
            secret => Ok(Some(Self::new(secret))),
        }
    }

    /// Whether this is the secret itself, as a script sends it. The comparison takes constant time.
    pub fn is_secret(&self, text: &str) -> bool {
        self.is_tag("Bearer", &Self::new(text.trim()).tag("Bearer"))
    }

    /// The `Authorization` value for a request: `Riffle <Unix time> <the body's digest> <signature>`.
    pub fn authorization(&self, body: &[u8], now: SystemTime) -> String {
        let claim = format!("Riffle {} {}", unix_seconds(now), digest_of(body));
        format!("{claim} {}", self.tag(&claim))
    }

    /// Verifies an `Authorization` value; `None` unless it was signed with the secret within five minutes of `now`.
    pub fn check<'a>(&self, authorization: &'a str, now: SystemTime) -> Option<Credential<'a>> {
        let (claim, _) = authorization.rsplit_once(' ').filter(|(claim, tag)| self.is_tag(claim, tag))?;
        let (time, digest) = claim.strip_prefix("Riffle ")?.split_once(' ')?;
        (time.parse::<u64>().ok()?.abs_diff(unix_seconds(now)) <= MAX_SKEW.as_secs()).then_some(Credential { digest })
    }

    /// Signs an answer, and binds it to the request that had this `authorization`.
    pub fn receipt(&self, authorization: &str, answer: &[u8]) -> String {
        self.tag(&answered(authorization, answer))
    }

    /// Whether `receipt` is a valid signature of this answer to that request.
    pub fn is_receipt(&self, authorization: &str, answer: &[u8], receipt: &str) -> bool {
        self.is_tag(&answered(authorization, answer), receipt)
    }

    fn tag(&self, text: &str) -> String {
        BASE64_STANDARD.encode(hmac::sign(&self.0, text.as_bytes()))
    }

    fn is_tag(&self, text: &str, tag: &str) -> bool {
        BASE64_STANDARD.decode(tag).is_ok_and(|tag| hmac::verify(&self.0, text.as_bytes(), &tag).is_ok())
    }
}

impl Credential<'_> {
    /// Whether the signature was made for this body.
    pub fn covers(&self, body: &[u8]) -> bool {
        digest_of(body) == self.digest
    }
}

fn answered(authorization: &str, answer: &[u8]) -> String {
    format!("Answer {authorization} {}", digest_of(answer))
}

fn digest_of(body: &[u8]) -> String {
    BASE64_STANDARD.encode(digest::digest(&digest::SHA256, body))
}

fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_secret_body_and_hour_will_do() {
        let (signer, now) = (Signer::new("one secret"), SystemTime::now());
        let authorization = signer.authorization(b"body", now);
        assert!(
            signer
                .check(&authorization, now)
                .is_some_and(|credential| credential.covers(b"body") && !credential.covers(b"bodi"))
        );
        assert!(Signer::new("another").check(&authorization, now).is_none());
        assert!(signer.is_secret("one secret") && !signer.is_secret("one secre") && !signer.is_secret(""));
        assert!(signer.check(&authorization, now + Duration::from_secs(3600)).is_none());
        let receipt = signer.receipt(&authorization, b"answer");
        assert!(
            signer.is_receipt(&authorization, b"answer", &receipt)
                && !signer.is_receipt("Riffle 0", b"answer", &receipt)
        );
    }
}
