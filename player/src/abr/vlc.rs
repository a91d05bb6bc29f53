//! The rate-based rule of VLC's first DASH module (Müller and Timmerer, ACM Multimedia 2011).
//!
//! It follows the mean rate of the whole session, and falls to the lowest level whenever the buffer is low.

use std::time::Duration;

use rand::Rng;

use super::settings::Settings;
use super::{AbrContext, Choice, Download, Rule};

pub(super) struct Vlc {
    buffer_size: Duration,
    low_mark: f64,
    overlap: f64,
    finished: Download,
    arriving: Download,
}

impl Vlc {
    pub(super) fn new(settings: &mut Settings<'_>) -> Result<Self, String> {
        Ok(Self {
            buffer_size: settings.duration("buffer", 30)?,
            low_mark: settings.number("low", 0.3, 0.0..=1.0)?,
            overlap: settings.number("overlap", 0.8, 0.0..=1.0)?,
            finished: Download::default(),
            arriving: Download::default(),
        })
    }

    fn total(&self) -> Download {
        Download {
            bytes: self.finished.bytes + self.arriving.bytes,
            elapsed: self.finished.elapsed + self.arriving.elapsed,
            ..self.finished
        }
    }
}

impl Rule for Vlc {
    fn idle(&mut self, context: &AbrContext<'_>, _: &mut dyn Rng) -> Duration {
        context.until_room(self.buffer_size)
    }

    fn choose(&mut self, context: &AbrContext<'_>) -> Choice {
        let low = context.buffer.as_secs_f64() < self.low_mark * context.capacity(self.buffer_size);
        if low || self.total().bytes == 0 { 0 } else { context.fit_estimate(self.total().kbps(), f64::next_down) }
            .into()
    }

    fn on_progress(&mut self, _: &AbrContext<'_>, download: &Download) -> Option<usize> {
        self.arriving = *download;
        None
    }

    fn on_complete(&mut self, _: &AbrContext<'_>, download: &Download) {
        self.arriving = *download;
        (self.finished, self.arriving) = (self.total(), Download::default());
    }

    fn overlap(&self) -> Option<f64> {
        Some(self.overlap)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::abr::testing::{context, download, with};

    #[test]
    fn the_worked_example() {
        let mut rule = with(&[], Vlc::new);
        rule.on_complete(&context(0.0, 0), &download(0, 3000.0, 1.0));
        rule.on_complete(&context(0.0, 0), &download(0, 1000.0, 3.0));
        assert_eq!([8.0, 12.0].map(|buffer| rule.choose(&context(buffer, 0)).level), [0, 2]);
        rule.on_progress(&context(0.0, 0), &download(0, 0.0, 1.0));
        assert_eq!(rule.choose(&context(12.0, 0)).level, 1, "a level must be strictly below the rate");
    }
}
