//! Taking a scenario through its stops, with a sample of the actions at each.

use super::actions::{Action, Rest, Trial};
use super::arena::Arena;
use super::checks::{Watch, check_at_rest};
use super::model::{CELLS, Op, Place, Shape, World};
use super::scenarios::Scenario;
use super::stepper::{Next, Stop, step};
use crate::supervisor::{self, Verdict, ask_child, in_child};
use crate::support::rounds;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// A call with more instructions than this is taken to loop for ever.
const MOST_STOPS: usize = 1_000_000;
/// A replay costs about as much as this many forks.
const REPLAY_COST: f64 = 10.0;

/// What a group of scenarios runs in.
#[derive(Clone, Copy)]
pub struct Setting {
    /// At full length, how many pairs of a stop and an action each scenario gets at random.
    pub pairs: u64,
    pub watch_in_child: Watch,
}

/// Whether queries come before an action. One may settle what the action would have found open.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Queried,
    Unseen,
}

/// Chooses the stops that get queries, and the pairs of a stop and an action.
struct Sample {
    random: fastrand::Rng,
    is_everything: bool,
    /// 1 at full length.
    share: f64,
    pair_chance: f64,
}

impl Sample {
    fn has_queries(&mut self, stop: Stop) -> bool {
        self.is_everything || stop.is_by_system_call || self.random.f64() < self.share
    }

    fn has_pair(&mut self, stop: Stop, cost: f64) -> bool {
        let chance = if stop.is_by_system_call { self.share } else { self.pair_chance };
        let chance = chance / cost;
        self.is_everything || self.random.f64() < chance
    }
}

struct Run<'a> {
    scenario: &'a Scenario,
    setting: Setting,
    /// The actions that have shown no fault yet.
    actions: Vec<Action>,
    faults: Vec<String>,
}

impl Run<'_> {
    fn set_up(&self) -> (Arena, World) {
        let (arena, mut world) = (Arena::new(self.scenario.pages_in_cell), World::EMPTY);
        for call in &self.scenario.setup {
            arena.advance(&mut world, call);
        }
        (arena, world)
    }

    /// Like `set_up`, and finds out where the call will put an allocation that may go anywhere.
    fn set_up_for_call(&self) -> Verdict<(Arena, World)> {
        let ((mut arena, world), call) = (self.set_up(), &self.scenario.call);
        if matches!(call.op, Op::Make(_, Place::Anywhere)) {
            let address = ask_child(|| Ok(arena.perform(call).unwrap().to_ne_bytes().into()))?;
            arena.chosen_address = Some(usize::from_ne_bytes(address.try_into().unwrap()));
        }
        Ok((arena, world))
    }

    /// Makes the call once, so that nothing is left to initialise, and sets it up again.
    fn prepare(&self) -> Verdict<Trial> {
        let call = self.scenario.call.clone();
        let (arena, mut after) = self.set_up_for_call()?;
        arena.advance(&mut after, &call);
        arena.clear(&mut after.clone(), 0..CELLS);
        drop(arena);
        let (arena, before) = self.set_up_for_call()?;
        Ok(Trial {
            arena: arena.into(),
            call,
            before,
            after,
            was_seen_done: false,
            late_queries: None,
            watch: Watch::Exact,
            watch_in_child: self.setting.watch_in_child,
        })
    }

    /// The stops of the call when nothing disturbs it.
    fn survey(&self) -> Verdict<Vec<Stop>> {
        let flags = ask_child(|| {
            let (mut trial, mut flags) = (self.prepare()?, Vec::new());
            step_call(&mut trial, |_, stop| {
                flags.extend([stop.is_by_system_call, stop.are_signals_blocked].map(u8::from));
                Next::Step
            });
            Ok(flags)
        })?;
        let stop = |(number, flags): (usize, &[u8])| Stop {
            number,
            is_by_system_call: flags[0] != 0,
            are_signals_blocked: flags[1] != 0,
        };
        Ok(flags.chunks(2).enumerate().map(stop).collect())
    }

    /// Whether a `fork` at the stop would not give `action` a true world of its own. The child
    /// shares a section's commits, and no handler can fork while signals are blocked.
    fn needs_replay(&self, stop: Stop, action: &Action) -> bool {
        let is_reserved_view = |op| matches!(op, Op::Make(Shape::ReservedView, _));
        self.scenario.setup.iter().any(|call| is_reserved_view(call.op))
            || stop.are_signals_blocked && *action != Action::ForkFromThread
    }

    fn record(&mut self, stop: Stop, mode: Mode, action: &Action, verdict: Verdict) {
        if let Err(fault) = verdict {
            self.faults.push(format!("stop {} ({mode:?}), {action:?}: {fault}", stop.number));
            self.actions.retain(|other| other != action);
        }
    }

    /// Steps through the call once. Any queries are made in place, and each action in a child.
    fn walk(&mut self, mode: Mode, sample: &mut Sample, reached: &AtomicUsize) -> Verdict {
        let mut trial = self.prepare()?;
        check_at_rest(&trial.arena, &[&trial.before], Watch::Exact)?;
        let (mut rest, mut is_querying) = (None, mode == Mode::Queried);
        let has_succeeded = step_call(&mut trial, |trial, stop| {
            reached.store(stop.number, SeqCst);
            let mut chosen = self.actions.clone();
            chosen.retain(|action| {
                action.can_happen_at(stop)
                    && !self.needs_replay(stop, action)
                    && sample.has_pair(stop, 1.0)
                    && trial.is_ready_for(action)
            });
            if is_querying && (sample.has_queries(stop) || !chosen.is_empty()) {
                supervisor::note_progress();
                if let Err(fault) = trial.query_at(stop) {
                    self.faults.push(format!("stop {}, queries: {fault}", stop.number));
                    is_querying = false;
                }
            }
            for action in chosen {
                let verdict = if action == Action::ForkFromThread {
                    trial.fork_from_thread()
                } else if let Some(child) = supervisor::fork() {
                    child.verdict().map(drop)
                } else {
                    trial.enter_child();
                    rest = Some(begin(trial, &action, stop));
                    return Next::Run;
                };
                self.record(stop, mode, &action, verdict);
            }
            Next::Step
        });
        if let Some(rest) = rest {
            supervisor::exit(rest(&trial, has_succeeded).map(|()| Vec::new()));
        }
        trial.await_queries()?;
        trial.check_end_and_every_call(has_succeeded)
    }

    /// Walks in a child, and takes over what that has found.
    fn walk_in_child(&mut self, mode: Mode, sample: &mut Sample, reached: &AtomicUsize) -> Verdict {
        let walked = ask_child(|| {
            if let Err(fault) = self.walk(mode, sample, reached) {
                self.faults.push(format!("with no action: {fault}"));
            }
            Ok(self.faults.join("\0").into_bytes())
        });
        let walked = walked.map_err(|fault| format!("stop {}: {fault}", reached.load(SeqCst)))?;
        self.faults =
            String::from_utf8_lossy(&walked).split_terminator('\0').map(String::from).collect();
        Ok(())
    }

    /// Starts afresh, steps as far as `target`, and does `action` there.
    fn replay(&self, target: Stop, mode: Mode, action: &Action) -> Verdict {
        let (mut trial, mut rest) = (self.prepare()?, None);
        let has_succeeded = step_call(&mut trial, |trial, stop| {
            if stop.number < target.number
                || !action.can_happen_at(stop)
                || !trial.is_ready_for(action)
            {
                return Next::Step;
            }
            if mode == Mode::Queried {
                // The walk reports a wrong view. This one tells whether the call shows as done.
                _ = trial.query_at(stop);
            }
            rest = Some(begin(trial, action, stop));
            Next::Run
        });
        rest.unwrap_or(Box::new(Trial::check_end))(&trial, has_succeeded)
    }

    fn all(&mut self, reached: &AtomicUsize) -> Verdict {
        let stops = self.survey()?;
        let pairs = 2 * stops.len() * self.actions.len();
        for mode in [Mode::Queried, Mode::Unseen] {
            let name = self.scenario.name.bytes().map(u64::from).sum::<u64>();
            let mut sample = Sample {
                random: fastrand::Rng::with_seed(seed() << 32 | name << 1 | mode as u64),
                is_everything: is_every_pair_wanted(),
                share: rounds(1000) as f64 / 1000.0,
                pair_chance: rounds(self.setting.pairs) as f64 / pairs as f64,
            };
            self.walk_in_child(mode, &mut sample, reached)?;
            for &stop in &stops {
                for action in self.actions.clone() {
                    if action.can_happen_at(stop)
                        && self.needs_replay(stop, &action)
                        && sample.has_pair(stop, REPLAY_COST)
                    {
                        let verdict = in_child(|| self.replay(stop, mode, &action));
                        self.record(stop, mode, &action, verdict);
                    }
                }
            }
        }
        Ok(())
    }
}

/// In a child: does the action, and ends the child if that shows a fault already.
fn begin(trial: &mut Trial, action: &Action, stop: Stop) -> Rest {
    trial.begin(action, stop).unwrap_or_else(|fault| supervisor::exit(Err(fault)))
}

/// Steps through the trial's call, and tells whether that succeeds.
fn step_call(trial: &mut Trial, mut at_stop: impl FnMut(&mut Trial, Stop) -> Next) -> bool {
    let (arena, call) = (trial.arena.clone(), trial.call.clone());
    let result = step(
        || arena.perform(&call),
        |stop| {
            assert!(stop.number < MOST_STOPS, "the call never ends");
            if stop.number % 1000 == 0 {
                supervisor::note_progress();
            }
            at_stop(trial, stop)
        },
    );
    let expected = arena.address(call.cells.start);
    result.inspect(|&address| assert_eq!(address, expected, "the call went elsewhere")).is_ok()
}

fn seed() -> u64 {
    std::env::var("PLACEMAP_MODEL_SEED").map_or(1, |text| text.parse().unwrap())
}

pub fn is_every_pair_wanted() -> bool {
    std::env::var_os("PLACEMAP_TEST_EVERY_PAIR").is_some()
}

/// The first faults of each action. `reached` is shared with children, and outlasts one that hangs.
pub fn faults(scenario: &Scenario, setting: Setting, reached: &AtomicUsize) -> Vec<String> {
    let mut run = Run { scenario, setting, actions: Action::all(scenario), faults: Vec::new() };
    if let Err(fault) = run.all(reached) {
        run.faults.push(fault);
    }
    run.faults.iter().map(|fault| format!("{}, {fault}", scenario.name)).collect()
}
