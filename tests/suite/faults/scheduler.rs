//! Lets one process at a time make storage calls, and a policy decide before each call who goes on.

use std::collections::HashSet;
use std::sync::Arc;

use backup::ErrorKind;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::disk::{Call, Disk, Reply, Tap, Verb, injected};
use super::history::Outcome;

pub type Process<'a> = Box<dyn FnOnce(Arc<Tap>) -> Outcome + Send + 'a>;

/// What a policy can see and do.
pub struct Stage {
    pub disk: Disk,
    /// Whose turn it is.
    pub current: usize,
    pub has_ended: Vec<bool>,
    /// All further calls of these fail.
    pub is_killed: Vec<bool>,
    pub has_lapsed: Vec<bool>,
    /// The files that each has written.
    pub written: Vec<HashSet<String>>,
}

impl Stage {
    /// Makes a process look as if it had given no sign of life for a day.
    pub fn lapse(&mut self, process: usize) {
        self.has_lapsed[process] = true;
        self.disk
            .age(|name| name.starts_with("running/") && self.written[process].contains(name));
    }

    pub fn unfinished(&self) -> Vec<usize> {
        (0..self.has_ended.len())
            .filter(|&process| !self.has_ended[process])
            .collect()
    }
}

pub trait Policy: Send {
    /// The current process is about to make a call or, with none, has ended. Changing
    /// `stage.current` puts the call off until the process has its turn again.
    fn decide(&mut self, stage: &mut Stage, call: Option<Call>);

    /// Carries out a call of the current process.
    fn serve(&mut self, stage: &Stage, call: Call) -> backup::Result<Reply> {
        stage.disk.apply(call)
    }
}

struct Shared<P> {
    state: Mutex<(Stage, P)>,
    turn: Condvar,
}

impl<P: Policy> Shared<P> {
    fn await_turn(&self, state: &mut MutexGuard<(Stage, P)>, process: usize) {
        self.turn
            .wait_while(state, |(stage, _)| stage.current != process);
    }

    fn step(&self, process: usize, call: Call) -> backup::Result<Reply> {
        let mut state = self.state.lock();
        self.await_turn(&mut state, process);
        let (stage, policy) = &mut *state;
        policy.decide(stage, Some(call));
        if stage.current != process {
            self.turn.notify_all();
            self.await_turn(&mut state, process);
        }
        let (stage, policy) = &mut *state;
        if stage.is_killed[process] {
            return Err(injected(ErrorKind::Other));
        }
        if call.verb == Verb::Write {
            stage.written[process].insert(call.name.to_owned());
        }
        policy.serve(stage, call)
    }

    fn call(&self, process: usize, call: Call, splits_listings: bool) -> backup::Result<Reply> {
        let mut reply = self.step(process, call)?;
        if splits_listings && call.verb == Verb::List {
            let is_early = |name: &str| blake3::hash(name.as_bytes()).as_bytes()[0] < 128;
            let later = self.step(process, call)?.listing;
            reply.listing.retain(|file| is_early(&file.name));
            reply
                .listing
                .extend(later.into_iter().filter(|file| !is_early(&file.name)));
        }
        Ok(reply)
    }

    fn end(&self, process: usize) {
        let mut state = self.state.lock();
        self.await_turn(&mut state, process);
        let (stage, policy) = &mut *state;
        stage.has_ended[process] = true;
        if !stage.unfinished().is_empty() {
            policy.decide(stage, None);
        }
        self.turn.notify_all();
    }
}

/// Runs processes, beginning with the first. With `splits_listings`, others may act in the middle
/// of a listing.
pub fn run<P: Policy + 'static>(
    disk: &Disk,
    processes: Vec<Process>,
    policy: P,
    splits_listings: bool,
) -> (Vec<Outcome>, Stage, P) {
    let none = vec![false; processes.len()];
    let stage = Stage {
        disk: disk.clone(),
        current: 0,
        has_ended: none.clone(),
        is_killed: none.clone(),
        written: vec![HashSet::new(); none.len()],
        has_lapsed: none,
    };
    let shared = Arc::new(Shared {
        state: Mutex::new((stage, policy)),
        turn: Condvar::new(),
    });
    let outcomes = std::thread::scope(|scope| {
        let mut threads = Vec::new();
        for (number, process) in processes.into_iter().enumerate() {
            let (shared, hooked) = (shared.clone(), shared.clone());
            let tap = Tap::new(disk, move |call, _| {
                hooked.call(number, call, splits_listings)
            });
            threads.push(scope.spawn(move || {
                // A panic must not leave the others waiting for ever.
                let outcome =
                    std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| process(tap)));
                shared.end(number);
                outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            }));
        }
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    });
    let (stage, policy) = Arc::into_inner(shared).unwrap().state.into_inner();
    (outcomes, stage, policy)
}
