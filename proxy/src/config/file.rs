//! Reading the configuration, and the token that it points to.

use std::path::Path;

use riffle_dash::ByteSize;
use riffle_net::file::{FileError, read_text};

use super::{Admin, Config};

const MAX_FILE: ByteSize = ByteSize::mib(1);

impl Config {
    /// Reads a TOML file. Relative paths in it are taken from the file's folder.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut config: Self = riffle_net::settings::read(path)?;
        let log = config.access_log.as_mut().filter(|log| log.as_os_str() != "-");
        let paths = [log, config.cache.dir.as_mut(), config.admin.token_file.as_mut()].into_iter().flatten();
        let plan = [&mut config.plan.secret_file, &mut config.plan.model, &mut config.plan.learn].into_iter().flatten();
        let tls = config.tls.iter_mut().flat_map(|tls| [&mut tls.certificate, &mut tls.key]);
        for relative in
            paths.chain(plan).chain(tls).chain(config.origins.iter_mut().filter_map(|origin| origin.ca_file.as_mut()))
        {
            *relative = path.with_file_name("").join(&relative);
        }
        Ok(config)
    }
}

impl Admin {
    pub(crate) fn read_token(&self) -> Result<Option<String>, FileError> {
        let Some(path) = &self.token_file else { return Ok(self.token.clone()) };
        match read_text(path, MAX_FILE)?.trim() {
            "" => Err(FileError::new(path, "the token file is empty")),
            token => Ok(Some(token.to_owned())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_configuration_reads_back_as_it_is_written() {
        let full = "
            listen = ':8080'
            trusted_proxies = ['10.0.0.1', 'fd00::/8']
            cache = { capacity = '1.3GB', reserve = 7, policy = 'partition', shares = '..2M=33.33%,2M..=60%', ttl = '0.1s', without = 'pacing', eviction = 'adaptive-ttl' }
            plan = { round = '1234ms', half_life = '365d', eta = 1e-7, f = 0.3, peer_rate = '1234567', explore = 0.1, learn = 'a b.json' }
            peer = [{ name = 'b', url = 'http://[::1]:81', link_rate = '5M' }]
            controller.url = 'https://controller'
            tls = { certificate = 'a.pem', key = 'b.pem' }
            origin = [{ upstream = 'http://a/x', ignore_query = ['*'] }, { upstreams = ['http://b', 'http://c'], prefix = '/b' }]";
        for text in ["", full] {
            let config: Config = toml::from_str(text).unwrap();
            assert_eq!(toml::from_str::<Config>(&toml::to_string(&config).unwrap()).unwrap(), config);
        }
    }
}
