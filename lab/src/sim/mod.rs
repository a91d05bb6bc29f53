//! The `sim` engine: the real policies, ABR rules and playback machine, on fluid links in virtual time.

mod cache;
mod delivery;
mod flows;
mod planning;
mod timers;
mod viewer;

use std::time::Duration;

use riffle_placement::planning::Planner;
use riffle_player::event::Ending;
use tokio_util::sync::CancellationToken;

use self::delivery::{Delivery, News};
use self::flows::FlowId;
use self::timers::{NEVER, Timers, to_duration};
use self::viewer::{Stage, Viewer};
use crate::trial::{Finished, Milestone, Observer, Readings, Trial};

/// Cancellation is checked once in this many steps.
const STEPS_BETWEEN_LOOKS: u32 = 1 << 16;

struct World<'a> {
    stage: Stage<'a>,
    viewers: Vec<Viewer>,
    timers: Timers,
    /// The viewers whom a step has given something to do.
    roused: Vec<usize>,
    steps: u32,
}

/// Simulates one trial; `None` if it was stopped.
pub(crate) fn run(trial: &Trial, stop: &CancellationToken) -> Option<Finished> {
    let (mut world, mut readings) = (World::new(trial), Readings::default());
    for (time, milestone) in trial.milestones() {
        let measured = readings.is_complete();
        if !world.run_until(time, |world| measured && world.stage.observer.is_satisfied(), stop)? {
            break;
        }
        let (delivery, now) = (&mut world.stage.delivery, time.as_secs_f64());
        match milestone {
            Milestone::Start => readings.carried[0] = delivery.carried(now),
            Milestone::End => {
                (readings.carried[1], readings.held) = (delivery.carried(now), delivery.held());
                readings.solver = delivery
                    .planners
                    .each
                    .iter()
                    .flatten()
                    .find_map(|planner| planner.plan().solver.clone())
                    .or_else(|| Some(trial.preloaded.as_ref()?.solver.clone()));
            }
            Milestone::Change(change) => {
                delivery.apply(change, now).into_iter().for_each(|news| world.tell(news));
                world.rouse();
            }
            Milestone::Deadline => break,
        }
    }
    let cut_short = !world.stage.observer.is_satisfied();
    world.viewers.iter_mut().for_each(|viewer| viewer.end(Ending::Stopped, &mut world.stage));
    Some(world.stage.observer.finish(readings, cut_short))
}

/// Each node's planner at the end of the measured time; `None` if it was stopped. `on_progress` is told the part done.
pub(crate) fn planners_at_the_end(
    trial: &Trial,
    stop: &CancellationToken,
    mut on_progress: impl FnMut(f64),
) -> Option<Vec<Option<Planner>>> {
    let mut world = World::new(trial);
    for part in (1..=100).map(|percent| f64::from(percent) / 100.0) {
        world.run_until(trial.scenario.run.window.end.mul_f64(part), |_| false, stop)?;
        on_progress(part);
    }
    Some(world.stage.delivery.planners.each)
}

impl<'a> World<'a> {
    fn new(trial: &'a Trial) -> Self {
        let (delivery, observer) = (Delivery::new(trial), Observer::new(trial));
        let skips_reports = trial.scenario.changes.is_empty() && trial.assist().is_none();
        let mut world = Self {
            stage: Stage {
                trial,
                delivery,
                observer,
                now: Duration::ZERO,
                origin_name: "origin".into(),
                skips_reports,
            },
            viewers: (0..trial.viewers.len()).map(Viewer::new).collect(),
            timers: Timers::new(trial.viewers.len()),
            roused: (0..trial.viewers.len()).collect(),
            steps: 0,
        };
        world.rouse();
        world
    }

    /// Tells whether the time was reached before `is_over` held; `None` if it was stopped.
    fn run_until(&mut self, time: Duration, is_over: impl Fn(&Self) -> bool, stop: &CancellationToken) -> Option<bool> {
        let end = time.as_secs_f64();
        while !is_over(self) {
            self.steps = self.steps.wrapping_add(1);
            if self.steps.is_multiple_of(STEPS_BETWEEN_LOOKS) && stop.is_cancelled() {
                return None;
            }
            let (flows_at, (viewer_at, viewer)) = (self.stage.delivery.flows.next_time(), self.timers.earliest());
            let (planner_at, task) = self.stage.delivery.next_task();
            if flows_at.min(viewer_at).min(planner_at) >= end {
                self.stage.now = self.stage.now.max(time);
                return Some(true);
            }
            if planner_at < flows_at.min(viewer_at) {
                self.stage.now = self.stage.now.max(to_duration(planner_at));
                self.stage.delivery.work(task, self.stage.now);
            } else if viewer_at < flows_at {
                self.stage.now = self.stage.now.max(self.viewers[viewer].wake);
                self.roused.push(viewer);
            } else {
                self.stage.now = self.stage.now.max(to_duration(flows_at));
                self.stage.delivery.flows.step();
                // All of it is heard before anyone acts, as a new flow may get the number of one that has ended.
                while let Some(news) = self.stage.delivery.next_news(flows_at) {
                    self.tell(news);
                }
            }
            self.rouse();
        }
        Some(false)
    }

    fn tell(&mut self, (viewer, flow, news): (usize, FlowId, News)) {
        if self.viewers[viewer].hear(flow, news, &mut self.stage) {
            self.roused.push(viewer);
        }
    }

    fn rouse(&mut self) {
        while let Some(number) = self.roused.pop() {
            let viewer = &mut self.viewers[number];
            viewer.act(&mut self.stage);
            self.timers.set(number, if viewer.wake == Duration::MAX { NEVER } else { viewer.wake.as_secs_f64() });
        }
    }
}
