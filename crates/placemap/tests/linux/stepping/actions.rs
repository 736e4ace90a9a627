//! What else can happen while a call is stopped, and what must come of it.

use super::arena::Arena;
use super::checks::{View, Watch, check_at_rest, check_every_call, check_kernel};
use super::model::{Call, Op, Place, SUBJECT, Shape, World};
use super::scenarios::Scenario;
use super::stepper::Stop;
use crate::kernel::is_mapped;
use crate::supervisor::{self, Verdict, in_child};
use crate::waiting::Worker;
use placemap::{ErrorKind, Protection::*};
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Caller {
    Handler,
    Thread,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    SamePages(Caller, Call),
    OtherPages(Caller, Call),
    QueryFromThread,
    /// The stopped call goes on in the child.
    ForkFromHandler,
    /// The child lacks the stopped thread.
    ForkFromThread,
    /// Foreign memory takes the place that the stopped call has just freed.
    Reuse(Call),
}

impl Action {
    pub fn all(scenario: &Scenario) -> Vec<Self> {
        let mut all = vec![Self::QueryFromThread, Self::ForkFromHandler, Self::ForkFromThread];
        let Call { op, cells } = scenario.call.clone();
        let mut others = vec![
            Op::Commit(ReadWrite).on(SUBJECT.end..SUBJECT.end + 1),
            Op::Release.on(0..SUBJECT.start),
        ];
        if matches!(op, Op::Commit(_) | Op::Decommit | Op::Protect(_) | Op::Guard | Op::ResetWatch)
            && cells.end < SUBJECT.end
        {
            // The two runs join once both calls are done.
            others.push(op.on(cells.end..cells.end + 1));
        }
        for caller in [Caller::Handler, Caller::Thread] {
            all.push(Self::SamePages(caller, scenario.rival.clone()));
            all.extend(others.iter().map(|call| Self::OtherPages(caller, call.clone())));
        }
        if matches!(op, Op::Release | Op::ReleasePart | Op::Unmap) {
            // All of the range with its old protection would pass for the old allocation.
            let foreign = |protection| Op::Make(Shape::Foreign(protection), Place::Given);
            all.push(Self::Reuse(foreign(ExecuteRead).on(cells.clone())));
            all.push(Self::Reuse(foreign(ReadWrite).on(cells.start..cells.end - 3)));
            all.push(Self::Reuse(foreign(ReadWrite).on(cells.start + 3..cells.end)));
        }
        all
    }

    pub fn can_happen_at(&self, stop: Stop) -> bool {
        let is_in_handler = matches!(
            self,
            Self::SamePages(Caller::Handler, _)
                | Self::OtherPages(Caller::Handler, _)
                | Self::ForkFromHandler
        );
        !(is_in_handler && stop.are_signals_blocked)
    }
}

/// One run of a scenario's call.
pub struct Trial {
    pub arena: Arc<Arena>,
    pub call: Call,
    pub before: World,
    pub after: World,
    /// A query has shown the call as done.
    pub was_seen_done: bool,
    /// Another thread's queries, which wait for the stopped call.
    pub late_queries: Option<Worker<View>>,
    /// How exact the write watch is in this process.
    pub watch: Watch,
    /// How exact it is in a child that a handler forks.
    pub watch_in_child: Watch,
}

/// What is left to check once the stopped call has succeeded or failed.
pub type Rest = Box<dyn FnOnce(&Trial, bool) -> Verdict>;

impl Trial {
    /// The states that may show now, the earlier first.
    fn worlds(&self) -> Vec<&World> {
        if self.was_seen_done { vec![&self.after] } else { vec![&self.before, &self.after] }
    }

    /// Checks a view that was taken all at `stop`.
    fn check_view(&mut self, view: &View, stop: Stop) -> Verdict {
        let is_done = view.find(&self.arena, &[&self.before, &self.after])? == 1;
        if self.was_seen_done && !is_done {
            return Err("the call was seen done, and now is not".into());
        }
        self.was_seen_done = is_done;
        // With signals blocked, a change can take several system calls.
        if stop.are_signals_blocked {
            return Ok(());
        }
        check_kernel(&self.arena, if is_done { &self.after } else { &self.before })
    }

    /// Queries the arena from the handler, or from another thread where no handler could run.
    pub fn query_at(&mut self, stop: Stop) -> Verdict {
        if !stop.are_signals_blocked {
            self.await_queries()?;
            return self.check_view(&View::of(&self.arena), stop);
        }
        if self.late_queries.as_ref().is_some_and(|worker| !worker.is_finished()) {
            return Ok(());
        }
        self.await_queries()?;
        let worker = self.query_on_thread();
        if worker.let_run() {
            return self.check_view(&worker.join(), stop);
        }
        self.late_queries = Some(worker);
        Ok(())
    }

    pub fn await_queries(&mut self) -> Verdict {
        let late = self.late_queries.take();
        late.map_or(Ok(()), |worker| worker.join().mixes(&self.arena, &self.worlds()))
    }

    fn query_on_thread(&self) -> Worker<View> {
        let arena = self.arena.clone();
        Worker::start(move || View::of(&arena))
    }

    /// In a child that the handler has forked.
    pub fn enter_child(&mut self) {
        self.watch = self.watch_in_child;
        // That thread has not come along.
        std::mem::forget(self.late_queries.take());
    }

    /// Checks the end of a call that nothing else has met.
    pub fn check_end(&self, has_succeeded: bool) -> Verdict {
        if !has_succeeded {
            return Err("the stopped call failed".into());
        }
        check_at_rest(&self.arena, &[&self.after], self.watch).map(drop)
    }

    pub fn check_end_and_every_call(&self, has_succeeded: bool) -> Verdict {
        self.check_end(has_succeeded)?;
        check_every_call(&self.arena, self.after.clone(), self.watch)
    }

    /// Checks that the results and the pages are those of the two calls in some order.
    fn check_serial(
        &self,
        has_succeeded: bool,
        other: &Call,
        result: placemap::Result<usize>,
    ) -> Verdict {
        let in_order = |calls: [(&Call, bool); 2]| {
            calls.into_iter().try_fold(self.before.clone(), |world, (call, has_succeeded)| {
                let next = world.after(call);
                (next.is_some() == has_succeeded).then(|| next.unwrap_or(world))
            })
        };
        let (stopped, second) = ((&self.call, has_succeeded), (other, result.is_ok()));
        let mut ends = Vec::from_iter(in_order([stopped, second]));
        if !self.was_seen_done {
            ends.extend(in_order([second, stopped]));
        }
        if ends.is_empty() || result.is_err_and(|error| error.kind() == ErrorKind::Busy) {
            return Err(format!(
                "no order gives {result:x?}, with success {has_succeeded} of the stopped call"
            ));
        }
        check_at_rest(&self.arena, &Vec::from_iter(&ends), self.watch).map(drop)
    }

    fn on_thread(&self, call: &Call) -> Worker<placemap::Result<usize>> {
        let (arena, call) = (self.arena.clone(), call.clone());
        Worker::start(move || arena.perform(&call))
    }

    /// It leaves this process as it is, but for the sections that the child shares.
    pub fn fork_from_thread(&self) -> Verdict {
        in_child_of_another_thread(|| {
            // The parent goes on with a commit in a shared section, so the child's charge may have
            // that before its pages do.
            let charged_early = self.before.with_section_of(&self.after);
            let mut worlds = self.worlds();
            if worlds.len() > 1 {
                worlds.push(&charged_early);
            }
            let world = check_at_rest(&self.arena, &worlds, Watch::MayOverstate)?;
            if world == charged_early && world != self.before {
                return Ok(());
            }
            check_every_call(&self.arena, world, Watch::MayOverstate)
        })
    }

    /// Whether there is anything for `action` to do now.
    pub fn is_ready_for(&self, action: &Action) -> bool {
        !matches!(action, Action::Reuse(_)) || !is_mapped(self.arena.address(self.call.cells.start))
    }

    /// Makes a change to other pages part of the states before and after.
    fn absorb(&mut self, other: &Call, stop: Stop) -> Verdict<Rest> {
        for world in [&mut self.before, &mut self.after] {
            *world = world.after(other).expect("the model should allow the call on other pages");
        }
        self.check_view(&View::of(&self.arena), stop)?;
        Ok(Box::new(Self::check_end))
    }

    /// Does `action` at `stop`. The stopped call then runs to its end.
    pub fn begin(&mut self, action: &Action, stop: Stop) -> Verdict<Rest> {
        match action.clone() {
            Action::SamePages(Caller::Handler, call) => match self.arena.perform(&call) {
                Err(error) if error.kind() == ErrorKind::Busy => Ok(Box::new(Self::check_end)),
                result => Ok(Box::new(move |trial, ok| trial.check_serial(ok, &call, result))),
            },
            // A thread with signals blocked cannot be stopped for long, so others may wait for it.
            Action::OtherPages(caller, call) if !stop.are_signals_blocked => {
                let result = match caller {
                    Caller::Handler => self.arena.perform(&call),
                    Caller::Thread => self.on_thread(&call).join(),
                };
                result.map_err(|error| format!("it fails: {error}"))?;
                self.absorb(&call, stop)
            }
            Action::SamePages(_, call) | Action::OtherPages(_, call) => {
                let worker = self.on_thread(&call);
                worker.let_run();
                Ok(Box::new(move |trial, ok| trial.check_serial(ok, &call, worker.join())))
            }
            Action::QueryFromThread => {
                let worker = self.query_on_thread();
                if !stop.are_signals_blocked || worker.let_run() {
                    self.check_view(&worker.join(), stop)?;
                    return Ok(Box::new(Self::check_end));
                }
                Ok(Box::new(move |trial, ok| {
                    worker.join().mixes(&trial.arena, &trial.worlds())?;
                    trial.check_end(ok)
                }))
            }
            // A child may change a section, so after either fork nothing is known of the end here.
            Action::ForkFromHandler => Ok(match supervisor::fork() {
                Some(child) => {
                    let verdict = child.verdict().map(drop);
                    Box::new(|_, _| verdict)
                }
                None => {
                    self.enter_child();
                    Box::new(|trial, ok| {
                        supervisor::exit(trial.check_end_and_every_call(ok).map(|()| Vec::new()))
                    })
                }
            }),
            Action::ForkFromThread => {
                self.fork_from_thread().map(|()| -> Rest { Box::new(|_, _| Ok(())) })
            }
            Action::Reuse(call) => {
                self.arena.advance(&mut self.after, &call);
                // A child that finishes the stopped call must leave the foreign memory alone.
                let check_child =
                    || check_at_rest(&self.arena, &[&self.after], self.watch_in_child);
                in_child_of_another_thread(|| check_child().map(drop))
                    .map_err(|fault| format!("in a child, {fault}"))?;
                let view = if stop.are_signals_blocked {
                    self.query_on_thread().join()
                } else {
                    View::of(&self.arena)
                };
                view.find(&self.arena, &[&self.after])?;
                Ok(Box::new(Self::check_end))
            }
        }
    }
}

fn in_child_of_another_thread(work: impl FnOnce() -> Verdict + Send) -> Verdict {
    std::thread::scope(|scope| scope.spawn(|| in_child(work)).join().unwrap())
}
