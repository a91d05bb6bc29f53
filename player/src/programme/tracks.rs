//! Which of a period's representations a player uses, and those as a [`MediaTrack`].

use std::time::Duration;

use riffle_dash::{AdaptationSet, Bitrate, ByteSize, MediaKind, Period, Representation};

use super::{Layering, MediaTrack, Span};

const MAX_LEVELS: usize = 64;
/// Packagers finish a segment a little after its time, so asking on the dot would often get a 404.
const AVAILABILITY_MARGIN: Duration = Duration::from_millis(100);

pub(crate) struct Rungs {
    pub(crate) representations: Vec<Representation>,
    kind: MediaKind,
    ladder: Vec<Bitrate>,
    means: Vec<Option<ByteSize>>,
    layering: Option<Layering>,
    segment_duration: Duration,
    /// Where in the presentation the period starts and ends, and the time in the period that its start stands for.
    start: Duration,
    end: Duration,
    shift: Duration,
}

/// The main track's representations, and the audio's beside them.
pub(super) fn select(period: &Period) -> Option<(MediaKind, Vec<Representation>, Option<Representation>)> {
    let mut audio = ladder(period, MediaKind::Audio);
    match ladder(period, MediaKind::Video) {
        video if !video.is_empty() => Some((MediaKind::Video, video, audio.drain(..).next())),
        _ => (!audio.is_empty()).then_some((MediaKind::Audio, audio, None)),
    }
}

/// The first main set of a kind, with those that differ from it only in bitrate: ffmpeg, for one, gives each bitrate a
/// set of its own. A layer is left out unless all that it needs is in, at a lower `bandwidth`.
fn ladder(period: &Period, kind: MediaKind) -> Vec<Representation> {
    let family = |one: &Representation| one.codecs.as_deref().map(|codecs| codecs.chars().take(3).collect::<String>());
    let playable = |one: &&Representation| !one.trick_mode && one.segment_count() != Some(0);
    let sets = period.adaptation_sets.iter().filter(|set| set.kind == kind && !set.trick_mode);
    let candidates = sets.flat_map(|set| set.representations.iter().filter(playable).map(move |one| (set, one)));
    let Some((lead_set, lead)) = candidates
        .clone()
        .min_by_key(|(set, one)| (!one.dependencies.is_empty(), one.has_unreadable_index(), !set.main))
    else {
        return Vec::new();
    };
    let belongs = |set: &AdaptationSet, one: &Representation| {
        std::ptr::eq(set, lead_set)
            || !one.dependencies.is_empty()
            || (set.main, &set.language, family(one)) == (lead_set.main, &lead_set.language, family(lead))
    };
    let mut chosen: Vec<_> = candidates.filter(|(set, one)| belongs(set, one)).map(|(_, one)| one).collect();
    chosen.sort_by_key(|one| one.bandwidth);
    let mut ladder: Vec<Representation> = Vec::new();
    for one in chosen {
        let is_higher = ladder.last().is_none_or(|last| one.bandwidth.0 > last.bandwidth.0.max(1));
        let has_its_layers = || one.dependencies.iter().all(|id| ladder.iter().any(|lower| lower.id == *id));
        if ladder.len() < MAX_LEVELS && is_higher && has_its_layers() {
            ladder.push(one.clone());
        }
    }
    ladder
}

impl Rungs {
    /// The track of these representations; `None` if one of them has no segments.
    pub(super) fn new(kind: MediaKind, representations: Vec<Representation>) -> Option<Self> {
        let (lead, count) = representations.first().and_then(|lead| Some((lead, lead.segment_count()?)))?;
        // The first and last segments are often short.
        let typical = lead.segment(if lead.is_endless() { 0 } else { count.checked_sub(1)? / 2 })?;
        let mean = |one: &Representation| {
            let count = one.segment_count().filter(|count| *count > 0)?;
            (0..count)
                .try_fold(0u64, |sum, index| Some(sum.saturating_add(one.segment_size(index)?.0)))
                .map(|sum| ByteSize(sum / count))
        };
        let ladder: Vec<_> = representations.iter().map(|one| one.bandwidth.max(Bitrate(1))).collect();
        let depends =
            |upper: usize, lower: usize| representations[upper].dependencies.contains(&representations[lower].id);
        Some(Self {
            kind,
            layering: Layering::new(&ladder, depends),
            ladder,
            means: representations.iter().map(mean).collect(),
            segment_duration: typical.duration.max(Duration::from_millis(1)),
            start: Duration::ZERO,
            end: Duration::MAX,
            shift: Duration::ZERO,
            representations,
        })
    }

    pub(super) fn place(&mut self, start: Duration, end: Duration, shift: Duration) {
        (self.start, self.end, self.shift) = (start, end, shift);
    }

    /// The times in the period from the first listed segment to the last; `None` if they have no end.
    pub(super) fn extent(&self) -> Option<(Duration, Duration)> {
        let lead = self.representations.first().filter(|lead| !lead.is_endless())?;
        Some((lead.segment(0)?.start, lead.segment(lead.segment_count()?.checked_sub(1)?)?.end))
    }

    /// Whether a span is the short remainder at the end of its period.
    pub(crate) fn is_last_sliver(&self, span: Span) -> bool {
        span.end == self.end && span.end - span.start < self.segment_duration / 2
    }

    /// How long after a live segment's start it can be asked for.
    pub(crate) fn lead_time(&self) -> Duration {
        self.segment_duration.saturating_sub(self.representations[0].early_by)
    }
}

impl MediaTrack for Rungs {
    fn kind(&self) -> MediaKind {
        self.kind
    }

    fn ladder(&self) -> &[Bitrate] {
        &self.ladder
    }

    fn segment_duration(&self) -> Duration {
        self.segment_duration
    }

    fn span(&self, level: usize, position: Duration) -> Option<Span> {
        let representation = &self.representations[level];
        // Representations may round the same boundary differently; a sliver is not worth a segment.
        let sliver = self.segment_duration / 50;
        let segment = representation.segment_at(position.saturating_sub(self.start) + self.shift + sliver);
        let segment =
            segment.or_else(|| representation.segment_at(position.saturating_sub(self.start) + self.shift))?;
        let placed = |time: Duration| self.start + time.saturating_sub(self.shift);
        let (start, end) = (placed(segment.start), placed(segment.end).min(self.end));
        let available = (placed(segment.end) + AVAILABILITY_MARGIN).saturating_sub(representation.early_by);
        (end > position && start < end).then_some(Span {
            index: segment.index,
            number: segment.number,
            start,
            end,
            available,
        })
    }

    fn layering(&self) -> Option<&Layering> {
        self.layering.as_ref()
    }

    fn size(&self, level: usize, index: u64) -> Option<ByteSize> {
        self.representations[level].segment_size(index)
    }

    fn mean_size(&self, level: usize) -> Option<ByteSize> {
        self.means[level]
    }
}
