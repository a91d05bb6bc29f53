//! When each segment of a representation plays, kept as runs of equal segments so that size does not follow length.

use std::time::Duration;

/// The count of a run that goes on for as long as a live stream does.
pub(crate) const ENDLESS: u64 = 1 << 48;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Timeline {
    timescale: u64,
    /// The media time at which the period starts.
    offset: u64,
    runs: Vec<Run>,
}

/// One segment's place in a timeline. Times are in ticks of the timescale.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Slot {
    pub(crate) index: u64,
    pub(crate) number: u64,
    pub(crate) time: u64,
    pub(crate) duration: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Run {
    first: Slot,
    count: u64,
}

impl Timeline {
    /// An empty timeline. `timescale` must not be zero.
    pub(crate) fn new(timescale: u64, offset: u64) -> Self {
        Self { timescale, offset, runs: Vec::new() }
    }

    /// Appends `count` segments of a `duration` that is not zero.
    pub(crate) fn push(&mut self, number: u64, time: u64, duration: u64, count: u64) {
        let count = count.min(ENDLESS - self.len());
        if count > 0 {
            self.runs.push(Run { first: Slot { index: self.len(), number, time, duration }, count });
        }
    }

    pub(crate) fn truncate(&mut self, len: u64) {
        self.runs.retain(|run| run.first.index < len);
        if let Some(last) = self.runs.last_mut() {
            last.count = last.count.min(len - last.first.index);
        }
    }

    /// Drops the segments that start after a period of this length is over. Recordings of live streams often lack
    /// their time offset, so the length counts from the first segment if that starts late.
    pub(crate) fn end_after(&mut self, period: Duration) {
        let start = self.get(0).map_or(self.offset, |first| first.time.max(self.offset));
        // A timescale may be as coarse as seconds, so part of a tick counts, unless it is a mere rounding of the length.
        let ticks = self.ticks(period);
        let ticks = ticks.saturating_add(u64::from(self.span(ticks).saturating_add(Duration::from_micros(1)) < period));
        let last_tick = start.saturating_add(ticks).saturating_sub(1);
        if let Some(slot) = self.at_tick(last_tick) {
            self.truncate(slot.index + u64::from(slot.time <= last_tick));
        }
    }

    pub(crate) fn len(&self) -> u64 {
        self.runs.last().map_or(0, |run| run.first.index + run.count)
    }

    pub(crate) fn heap_size(&self) -> usize {
        self.runs.len() * size_of::<Run>()
    }

    pub(crate) fn get(&self, index: u64) -> Option<Slot> {
        let run = self.last_run_where(|first| first.index <= index)?;
        (index - run.first.index < run.count).then(|| run.slot(index - run.first.index))
    }

    /// The first segment that ends later than `position` into the period.
    pub(crate) fn at(&self, position: Duration) -> Option<Slot> {
        self.at_tick(self.offset.saturating_add(self.ticks(position)))
    }

    /// The segment with this number. Past the end, the last run is taken to go on.
    pub(crate) fn with_number(&self, number: u64) -> Option<Slot> {
        let run = self.last_run_where(|first| first.number <= number)?;
        let step = number - run.first.number;
        (step < run.count || self.runs.last() == Some(run)).then(|| run.slot(step))
    }

    /// The segment that starts at this media time. Past the end, the last run is taken to go on, in step or not.
    pub(crate) fn with_time(&self, time: u64) -> Option<Slot> {
        let run = self.last_run_where(|first| first.time <= time)?;
        let step = (time - run.first.time) / run.first.duration;
        let slot = run.slot(step);
        if step < run.count {
            return (slot.time == time).then_some(slot);
        }
        (self.runs.last() == Some(run)).then_some(Slot { time, ..slot })
    }

    /// How far into the period a media time is.
    pub(crate) fn position(&self, time: u64) -> Duration {
        self.span(time.saturating_sub(self.offset))
    }

    pub(crate) fn span(&self, ticks: u64) -> Duration {
        let nanos = u128::from(ticks) * 1_000_000_000 / u128::from(self.timescale);
        Duration::from_nanos(u64::try_from(nanos).unwrap_or(u64::MAX))
    }

    /// Rounds to the nearest tick, which undoes the rounding of [`Self::span`].
    pub(crate) fn ticks(&self, span: Duration) -> u64 {
        let ticks = span.as_nanos().saturating_mul(self.timescale.into()).saturating_add(500_000_000) / 1_000_000_000;
        u64::try_from(ticks).unwrap_or(u64::MAX)
    }

    fn at_tick(&self, tick: u64) -> Option<Slot> {
        let Some(run) = self.last_run_where(|first| first.time <= tick) else {
            return self.get(0);
        };
        self.get(run.first.index + ((tick - run.first.time) / run.first.duration).min(run.count))
    }

    fn last_run_where(&self, starts_early_enough: impl Fn(&Slot) -> bool) -> Option<&Run> {
        self.runs.get(self.runs.partition_point(|run| starts_early_enough(&run.first)).checked_sub(1)?)
    }
}

impl Run {
    fn slot(&self, step: u64) -> Slot {
        let Slot { index, number, time, duration } = self.first;
        Slot {
            index: index.saturating_add(step),
            number: number.saturating_add(step),
            time: time.saturating_add(step.saturating_mul(duration)),
            duration,
        }
    }
}
