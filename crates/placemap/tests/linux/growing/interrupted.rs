//! A writer that is stopped at each system call, and at each instruction of an append. Then it is
//! killed or goes on, and another tool appends, truncates, or does nothing.
//!
//! The model: the contents are the appends that have returned, and perhaps all of the one in progress.
//! After them come the tool's bytes. No byte that anybody stores is 0.

use crate::tracer::{self, Traced};
use crate::{stepping::shared_word, support::*};
use placemap::{ErrorKind, Follower, GrowingFile};
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

const CAPACITY: usize = 1 << 20;
/// The length at first, and after each append. The second needs no call, and the third a new trailer.
const ENDS: [usize; 4] = [5000, 10_000, 10_040, 400_000];
const THEIRS: &[u8] = &[255; 100];

fn contents() -> Vec<u8> {
    Vec::from_iter((0..ENDS[3]).map(|index| (1 + index % 200) as u8))
}

fn open(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Tool {
    Idle,
    Append,
    /// It appends more than a block.
    AppendMuch,
    CutTo(usize),
    /// It takes so many bytes off the end.
    CutBy(usize),
    /// It empties the file, and then appends as much.
    Rotate,
}

const TOOLS: [Tool; 8] = {
    use Tool::*;
    [Idle, Append, AppendMuch, CutTo(0), CutTo(4500), CutBy(1), CutBy(30_000), Rotate]
};

impl Tool {
    /// Gives the length that it has cut the file to, and what it has appended.
    fn act(self, path: &Path) -> (usize, Vec<u8>) {
        let mut file = File::options().append(true).open(path).unwrap();
        let size = file.metadata().unwrap().len() as usize;
        let (kept, appended) = match self {
            Self::Idle => (usize::MAX, Vec::new()),
            Self::Append => (usize::MAX, THEIRS.to_vec()),
            Self::AppendMuch => (usize::MAX, THEIRS.repeat(1500)),
            Self::CutTo(len) => (len, Vec::new()),
            Self::CutBy(len) => (size.saturating_sub(len), Vec::new()),
            Self::Rotate => (0, THEIRS.repeat(1500)),
        };
        if kept < size {
            file.set_len(kept as u64).unwrap();
        }
        file.write_all(&appended).unwrap();
        (kept, appended)
    }
}

struct Scene<'a> {
    path: &'a Path,
    contents: Vec<u8>,
    /// How many appends have returned with success. One more once `close` has too.
    returned: &'static AtomicUsize,
    /// The file system keeps extended attributes.
    has_notes: bool,
}

impl Scene<'_> {
    fn append(&self, log: &mut GrowingFile, number: usize) -> placemap::Result<()> {
        log.append(&self.contents[ENDS[number]..ENDS[number + 1]])?;
        self.returned.store(number + 1, SeqCst);
        Ok(())
    }

    fn whole_life(&self) -> Traced {
        let live = |file| {
            let mut log = GrowingFile::new(file, CAPACITY)?;
            (0..3).try_for_each(|number| self.append(&mut log, number))?;
            log.close().map(|()| self.returned.store(4, SeqCst))
        };
        Traced::start(|| open(self.path), |file| _ = live(file))
    }

    fn one_append(&self) -> Traced {
        let setup = || {
            let mut log = GrowingFile::new(open(self.path), CAPACITY).unwrap();
            self.append(&mut log, 0).map(|()| log).unwrap()
        };
        Traced::start(setup, |mut log| {
            _ = self.append(&mut log, 1);
            std::mem::forget(log);
        })
    }

    /// The lengths that the writer's own bytes may have now.
    fn lengths(&self) -> &[usize] {
        let returned = self.returned.load(SeqCst).min(3);
        &ENDS[returned..(returned + 2).min(4)]
    }

    /// With no writer, only a note tells padding that has lost its trailer from contents.
    fn can_tell(&self, tool: Tool) -> bool {
        self.has_notes || !matches!(tool, Tool::CutBy(_))
    }

    fn is_ours(&self, found: &[u8]) -> bool {
        self.lengths().contains(&found.len()) && self.contents.starts_with(found)
    }

    fn reset(&self) -> Follower {
        _ = fs::remove_file(self.path);
        fs::write(self.path, &self.contents[..ENDS[0]]).unwrap();
        self.returned.store(0, SeqCst);
        Follower::new(File::open(self.path).unwrap(), CAPACITY).unwrap()
    }

    fn check_follower(&self, follower: &mut Follower, context: &str) {
        let before = follower.len();
        let found = follow(follower).unwrap_or_else(|error| panic!("{context}: {error}"));
        assert!(found.len() >= before && self.is_ours(&found), "{context}: {}", found.len());
    }

    /// Lets the tool act on the stopped writer's file, and holds what comes of that to the model.
    fn check(&self, writer: Traced, follower: &mut Follower, trial: Trial, context: &str) {
        self.check_follower(follower, context);
        // A copy has no note, and its trailer proves nothing.
        let copy = file_with(&fs::read(self.path).unwrap());
        self.check_follower(&mut Follower::new(copy, CAPACITY).unwrap(), context);
        let (kept, theirs) = trial.tool.act(self.path);
        if trial.is_killed {
            drop(writer)
        } else {
            writer.finish()
        }
        let count_theirs =
            |bytes: &[u8]| bytes.windows(50).filter(|it| *it == &THEIRS[..50]).count();
        let stored = fs::read(self.path).unwrap();
        assert!(count_theirs(&stored) >= count_theirs(&theirs), "{context}: their bytes are gone");
        let fresh = Follower::new(File::open(self.path).unwrap(), CAPACITY);
        let next = GrowingFile::new(open(self.path), CAPACITY).and_then(GrowingFile::close);
        assert!(
            next.is_ok() || fs::read(self.path).unwrap() == stored,
            "{context}: it has changed"
        );
        let closed = next.map(|()| fs::read(self.path).unwrap());
        for outcome in [fresh.and_then(|mut it| follow(&mut it)), follow(follower), closed] {
            match outcome {
                Ok(found) => self.check_found(&found, kept, &theirs, context),
                Err(error) => {
                    let is_named = error.kind() == ErrorKind::Corrupt && trial.tool != Tool::Idle;
                    let has_said_ok = self.returned.load(SeqCst) == 4;
                    assert!(is_named && !has_said_ok, "{context}: {error}");
                    let sure = &stored[..error.offset().unwrap() as usize];
                    assert!(!sure.contains(&0), "{context}: {error}");
                    assert!(trial.tool != Tool::Append || self.is_ours(sure), "{context}: {error}");
                }
            }
        }
    }

    fn check_found(&self, found: &[u8], kept: usize, theirs: &[u8], context: &str) {
        assert!(!found.contains(&0), "{context}: padding counts as contents");
        let ours = Vec::from_iter(found.iter().copied().filter(|&byte| byte != THEIRS[0]));
        assert_eq!(found.len() - ours.len(), theirs.len(), "{context}");
        let (head, rest) = ours.split_at(ours.len().min(kept));
        // A writer that had no trailer yet goes on from the end of a file that was cut.
        let goes_on = self.contents[ENDS[0]..].starts_with(rest) && kept < ENDS[0];
        let is_cut = head.len() == kept && self.contents.starts_with(head) && goes_on;
        let is_cut = is_cut || ours.len() == kept && self.contents.starts_with(&ours);
        assert!(self.is_ours(&ours) || is_cut, "{context}: {} bytes", ours.len());
    }
}

fn follow(follower: &mut Follower) -> placemap::Result<Vec<u8>> {
    let mut found = vec![0; follower.refresh()?];
    follower.read_at(0, &mut found).map(|()| found)
}

#[derive(Clone, Copy, Debug)]
struct Trial {
    tool: Tool,
    is_killed: bool,
}

fn trials() -> impl Iterator<Item = Trial> {
    TOOLS.into_iter().flat_map(|tool| [false, true].map(|is_killed| Trial { tool, is_killed }))
}

/// Runs `test` with extended attributes if there are any, and then without.
fn with_scene(test: impl Fn(&Scene)) {
    isolated(|| {
        let folder = tempfile::tempdir().unwrap();
        let path = &folder.path().join("log");
        let scene =
            |has_notes| Scene { path, contents: contents(), returned: shared_word(), has_notes };
        if !tracer::is_available() {
            return;
        }
        if super::tools::has_notes(folder.path()) {
            test(&scene(true));
        }
        crate::kernel::forbid(libc::SYS_fsetxattr);
        test(&scene(false));
    });
}

/// No system makes a cut or an extension depend on the size, so these two moments are left open.
fn is_between_look_and_change(writer: &Traced, stop: usize) -> bool {
    stop % 2 == 1
        && [libc::SYS_ftruncate, libc::SYS_pwrite64].iter().any(|&it| writer.is_in_call(it))
}

#[test]
fn at_each_system_call_of_a_writer_the_file_is_as_the_model_says() {
    with_scene(|scene| {
        let (mut follower, mut writer) = (scene.reset(), scene.whole_life());
        let mut stops = 0;
        while writer.run_to_call() {
            stops += 1;
            scene.check_follower(&mut follower, &format!("stop {stops}"));
        }
        assert_eq!((scene.returned.load(SeqCst), follower.refresh()), (4, Ok(ENDS[3])));
        // Between the end of one call and the start of the next, the writer only stores.
        let starts = (1..=stops).step_by(2);
        let mut cases = Vec::from_iter(starts.flat_map(|stop| trials().map(move |it| (stop, it))));
        fastrand::Rng::with_seed(1).shuffle(&mut cases);
        cases.truncate(rounds(cases.len() as u64) as usize);
        for (stop, trial) in cases {
            let (mut follower, mut writer) = (scene.reset(), scene.whole_life());
            (0..stop).for_each(|_| _ = writer.run_to_call());
            let is_open = is_between_look_and_change(&writer, stop) && !trial.is_killed;
            let would_lose = match trial.tool {
                Tool::Rotate => true,
                Tool::Append | Tool::AppendMuch => writer.is_in_call(libc::SYS_ftruncate),
                Tool::CutTo(_) => !scene.has_notes && writer.is_in_call(libc::SYS_ftruncate),
                Tool::Idle | Tool::CutBy(_) => false,
            };
            if !(is_open && would_lose) && (!trial.is_killed || scene.can_tell(trial.tool)) {
                scene.check(writer, &mut follower, trial, &format!("stop {stop}, {trial:?}"));
            }
        }
    });
}

#[test]
fn at_each_instruction_of_an_append_the_file_is_as_the_model_says() {
    with_scene(|scene| {
        let (mut follower, mut writer) = (scene.reset(), scene.one_append());
        // The steps after which the file differs, and the last before each.
        let (mut steps, mut step, mut last) = (vec![0], 0, fs::read(scene.path).unwrap());
        while scene.returned.load(SeqCst) < 2 && writer.step() {
            step += 1;
            let before = std::mem::replace(&mut last, fs::read(scene.path).unwrap());
            if before != last {
                steps.extend([step - 1, step]);
                scene.check_follower(&mut follower, &format!("step {step}"));
            }
        }
        drop(writer);
        assert!(steps.len() >= 5, "the bytes and the count are stored apart");
        let mut cases =
            Vec::from_iter(steps.iter().flat_map(|&at| trials().map(move |it| (at, it))));
        fastrand::Rng::with_seed(1).shuffle(&mut cases);
        cases.truncate(rounds(cases.len() as u64) as usize);
        // A store cannot depend on the size either, so a file must not be refilled within an append.
        cases.retain(|&(step, trial)| trial.tool != Tool::Rotate || trial.is_killed || step == 0);
        // This writer never closes.
        cases.retain(|&(_, trial)| scene.can_tell(trial.tool));
        for (step, trial) in cases {
            let (mut follower, mut writer) = (scene.reset(), scene.one_append());
            (0..step).for_each(|_| _ = writer.step());
            scene.check(writer, &mut follower, trial, &format!("step {step}, {trial:?}"));
        }
    });
}

#[test]
fn at_each_system_call_of_a_follower_writers_may_come_and_go() {
    with_scene(|scene| {
        let writer = |more: usize| {
            let mut log = GrowingFile::new(open(scene.path), CAPACITY).unwrap();
            log.append(&scene.contents[log.len()..][..more]).map(|_| log).unwrap()
        };
        // Each step is a close, or a new writer that appends so much.
        let plans: [&[Option<usize>]; 4] =
            [&[None], &[None, Some(1)], &[None, Some(1), None], &[None, Some(3000)]];
        for (plan, gap) in plans.into_iter().flat_map(|plan| [0, 2, 6].map(|gap| (plan, gap))) {
            for stop in 0.. {
                scene.reset();
                let (first, mut log) = (63_000, None);
                let look = |file| {
                    let mut follower = Follower::new(file, CAPACITY).unwrap();
                    let (len, found) = (follower.len(), follow(&mut follower).unwrap());
                    let lengths = [first, first + 1, first + 3000];
                    assert!(lengths.contains(&len) && lengths.contains(&found.len()));
                    assert!(found.len() >= len && scene.contents.starts_with(&found));
                };
                let mut reader = Traced::start(|| File::open(scene.path).unwrap(), look);
                log.replace(writer(first - ENDS[0]));
                if !(0..stop).all(|_| reader.run_to_call()) {
                    break;
                }
                for step in plan {
                    log = step.map(writer);
                    (0..gap).for_each(|_| _ = reader.run_to_call());
                }
                reader.finish();
                drop(log);
            }
        }
    });
}

#[test]
fn a_copy_that_is_emptied_while_it_gets_its_own_trailer_gives_no_zeros() {
    with_scene(|scene| {
        scene.reset();
        let mut log = GrowingFile::new(open(scene.path), CAPACITY).unwrap();
        scene.append(&mut log, 0).unwrap();
        let copy = &scene.path.with_extension("copy");
        _ = fs::remove_file(copy);
        fs::write(copy, fs::read(scene.path).unwrap()).unwrap();
        let append = |mut log: GrowingFile| assert_eq!(kind(log.append(b"x")), ErrorKind::Corrupt);
        let mut writer = Traced::start(|| GrowingFile::new(open(copy), CAPACITY).unwrap(), append);
        while writer.run_to_call() && !writer.is_in_call(libc::SYS_pwrite64) {}
        Tool::CutTo(0).act(copy);
        writer.finish();
        assert_eq!(kind(GrowingFile::new(open(copy), CAPACITY)), ErrorKind::Corrupt);
    });
}
