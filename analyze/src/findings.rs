//! A summary in sentences, for the terminal and the report alike.

use riffle_dash::ByteSize;

use crate::options::Policy;
use crate::summary::{Recognition, Row, Summary, Traffic};

/// A smaller saving of origin bytes, in percent, is not worth a sentence.
const LEAST_SAVING: f64 = 0.05;

impl Summary {
    /// What was read, and how much of it was recognised.
    pub fn describe_input(&self) -> Vec<String> {
        let Traffic { requests, bytes, seconds, objects, uncacheable_requests, out_of_order, bad_lines, .. } =
            self.traffic;
        let mut formats: Vec<_> = self.logs.iter().filter_map(|log| Some(log.format?.name())).collect();
        formats.sort_unstable();
        formats.dedup();
        let mut read = format!(
            "Read {} for {} over {}, from {} ({})",
            counted(requests, "request"),
            ByteSize(bytes),
            span(seconds),
            counted(self.logs.len() as u64, "log"),
            formats.join(", ")
        );
        let asides = [
            (bad_lines, format!("{} skipped", counted(bad_lines, "bad line"))),
            (uncacheable_requests, format!("{uncacheable_requests} not cacheable")),
            (out_of_order, format!("{out_of_order} out of order and sorted")),
        ];
        read.extend(asides.iter().filter(|(count, _)| *count > 0).flat_map(|(_, aside)| ["; ", aside]));
        let distinct = format!(
            "They ask for {} of {} in all.",
            counted(objects, "distinct object"),
            ByteSize(self.unlimited.capacity_bytes)
        );
        vec![read + ".", distinct, self.recognised.describe()]
    }

    /// What the figures mean for the choice of a policy and a size, the main point first.
    pub fn describe_results(&self) -> Vec<String> {
        let mut sentences: Vec<_> = self.describe_best().into_iter().collect();
        sentences.push(format!(
            "A cache of {} would hold everything, and leave {:.1}% of the bytes to the origin.",
            ByteSize(self.unlimited.capacity_bytes),
            self.unlimited.origin_byte_percent
        ));
        if let Some((hits, bytes)) = self.traffic.logged_hit_percent.zip(self.traffic.logged_origin_byte_percent) {
            sentences.push(format!(
                "The cache that wrote the logs hit on {hits:.1}% of the requests, and missed {bytes:.1}% of the bytes."
            ));
        }
        sentences
    }

    /// The greatest saving of a real policy over the first, with the size that the first would need to match it.
    fn describe_best(&self) -> Option<String> {
        let is_real = |policy: &str| policy != Policy::Belady.name();
        let baseline = self.curve(self.policies().into_iter().find(|policy| is_real(policy))?);
        let against_baseline = |row: &'_ Row| {
            let base = baseline.iter().find(|base| base.capacity_bytes == row.capacity_bytes);
            base.map_or(0.0, |base| 100.0 * (1.0 - row.origin_bytes as f64 / base.origin_bytes.max(1) as f64))
        };
        let rivals = self.results.iter().filter(|row| is_real(row.policy) && row.policy != baseline[0].policy);
        let best = rivals.map(|row| (against_baseline(row), row)).max_by(|a, b| a.0.total_cmp(&b.0));
        let Some((saving, row)) = best.filter(|(saving, row)| *saving >= LEAST_SAVING && row.origin_bytes > 0) else {
            let Row { policy, capacity_bytes, origin_byte_percent, .. } = baseline.last()?;
            return Some(format!(
                "With {}, {policy} leaves {origin_byte_percent:.1}% of the bytes to the origin.",
                ByteSize(*capacity_bytes)
            ));
        };
        let name = baseline[0].policy;
        let matching =
            capacity_for(&baseline, row.origin_bytes).map(|size| format!(", which would need about {size} for that"));
        Some(format!(
            "With {}, {} takes {saving:.1}% fewer bytes from the origin than {name}{}.",
            ByteSize(row.capacity_bytes),
            row.policy,
            matching.unwrap_or_default()
        ))
    }
}

impl Recognition {
    fn describe(&self) -> String {
        let mut parts = vec![counted(self.titles as u64, "title")];
        for (count, what) in [(self.live_titles, "live"), (self.titles_from_manifests, "from manifests")] {
            if count > 0 {
                parts[0] += &format!(" ({count} {what})");
            }
        }
        parts.push(counted(self.rungs as u64, "rung"));
        parts.extend(self.viewers.map(|viewers| counted(viewers, "viewer")));
        parts.extend(self.viewings.map(|viewings| counted(viewings, "viewing")));
        format!(
            "Recognised {:.1}% of the requests and {:.1}% of the bytes as video: {}.",
            self.request_percent,
            self.byte_percent,
            parts.join(", ")
        )
    }
}

/// The capacity at which a curve comes down to `origin_bytes`, between two of its points on a logarithmic scale.
fn capacity_for(curve: &[&Row], origin_bytes: u64) -> Option<ByteSize> {
    let [small, large] = curve
        .array_windows()
        .find(|[small, large]| (large.origin_bytes..small.origin_bytes).contains(&origin_bytes))?;
    let part = (small.origin_bytes - origin_bytes) as f64 / (small.origin_bytes - large.origin_bytes) as f64;
    let from = small.capacity_bytes.max(1) as f64;
    Some(ByteSize((from * (large.capacity_bytes as f64 / from).powf(part)) as u64))
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn span(seconds: f64) -> String {
    let units = [(86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")];
    let (length, unit) = units.into_iter().find(|(length, _)| seconds >= 2.0 * length).unwrap_or((1.0, "seconds"));
    format!("{:.1} {unit}", seconds / length)
}
