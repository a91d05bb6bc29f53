//! The settings of planners.

use std::sync::Arc;

use super::model::Model;
use crate::layered::Sharing;

/// The `[plan]` keys that planners read, each as `name: type = default`, with its bounds if it has any.
///
/// This list is the only definition of such a key. It makes the fields of [`Tuning`] and of the proxy's `Plan`, the
/// serde type through which configuration files, flags and the lab's scenarios set them. The list is handed to the
/// macro `$define`, so its paths are absolute.
#[doc(hidden)]
#[macro_export]
macro_rules! with_tuning_keys {
    ($define:ident) => {
        $define! {
            /// How often a new plan is made.
            round: std::time::Duration = seconds(60.0), seconds(0.1)..=days(1) => "from 100ms to 1d";
            /// The age at which a request counts half in the demand statistics.
            half_life: std::time::Duration = seconds(3600.0), seconds(1.0)..=days(365) => "from 1s to 365d";
            /// Whether nothing is kept but what the plan names.
            strict: bool = false;
            /// Whether `streamcache` fetches from its peers, as in the dissertation.
            off_path: bool = false;
            /// η of the reward function: more of it trades bitrate for stability.
            eta: f64 = 1.0, 0.0..=1000.0 => "from 0 to 1000";
            /// The `p` of `probcache-ripple`.
            filter: f64 = 0.2, 0.0..=1.0 => "from 0 to 1";
            /// The solver of the central planners' models.
            solver: $crate::solver::Solver = Default::default();
            /// The longest that HiGHS may take over one model.
            time_limit: std::time::Duration = seconds(20.0), seconds(0.01)..=days(1) => "from 10ms to 1d";
            /// The fraction by which a knapsack of `ic` or `lcc` may fall short of its optimum.
            epsilon: f64 = 0.0, 0.0..=0.9 => "from 0 to 0.9";
            /// The rate at which one layer comes from the origin, in place of the measured rate.
            origin_rate: Option<riffle_dash::Bitrate> = None;
            /// The rate at which one layer comes from a peer, in place of the measured rate.
            peer_rate: Option<riffle_dash::Bitrate> = None;
            /// The rounds in an episode of `predictive-ripple`.
            steps: u32 = 8, 1..=1000 => "from 1 to 1000";
        }
    };
}

macro_rules! define_tuning {
    ($($(#[$doc:meta])* $key:ident: $kind:ty = $default:expr $(, $bounds:expr => $range:literal)?;)*) => {
        /// What can be set of a planner. The defaults are the papers', where they give one.
        #[derive(Clone, Debug)]
        #[non_exhaustive]
        pub struct Tuning {
            $($(#[$doc])* pub $key: $kind,)*
            /// The F of `lcc`: the share of each cache that holds layers for the whole region.
            pub sharing: Sharing,
            /// What `predictive-ripple` has learnt.
            pub model: Option<Arc<Model>>,
            /// The share of the steps in which `predictive-ripple` explores. At 0 it learns nothing.
            pub explore: f64,
            /// The rounds of plain LFU before the first partition of `predictive-ripple`, if it has no model.
            pub first_rounds: u32,
            /// Whether statistics are gathered and sent, but no plan is made.
            pub observe_only: bool,
        }

        impl Default for Tuning {
            fn default() -> Self {
                Self {
                    $($key: $default,)*
                    sharing: Sharing::default(),
                    model: None,
                    explore: 0.0,
                    first_rounds: 10,
                    observe_only: false,
                }
            }
        }

        impl Tuning {
            /// Names a setting that is out of its range, and the range.
            pub fn check(&self) -> Result<(), (&'static str, &'static str)> {
                $($(if !($bounds).contains(&self.$key) {
                    return Err((stringify!($key), $range));
                })?)*
                if (0.0..=1.0).contains(&self.explore) { Ok(()) } else { Err(("explore", "from 0 to 1")) }
            }
        }
    };
}

with_tuning_keys!(define_tuning);

fn seconds(count: f64) -> std::time::Duration {
    std::time::Duration::from_secs_f64(count)
}

fn days(count: u64) -> std::time::Duration {
    std::time::Duration::from_secs(count * 86_400)
}
