//! What the test programs share.
#![allow(dead_code, reason = "each program uses a part")]

pub mod pe;

use placemap::{Error, ErrorKind, raw};
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::{env, fs::File};

pub use placemap::page_size;
pub const BLOCK: usize = 0x1_0000;
const ROLE: &str = "PLACEMAP_TEST_ROLE";

pub fn code<T, E: Into<Error>>(result: Result<T, E>) -> u32 {
    result.map_or_else(|error| error.into().win32_code(), |_| 0)
}

pub fn failure<T, E: Into<Error>>(result: Result<T, E>) -> Error {
    result.err().expect("the call should fail").into()
}

pub fn kind<T, E: Into<Error>>(result: Result<T, E>) -> ErrorKind {
    failure(result).kind()
}

/// Really reads the byte. `None` means that the processor faulted.
pub fn peek(address: usize) -> Option<u8> {
    let mut byte = [0];
    // SAFETY: no test holds a `&mut` to a byte that it peeks at.
    unsafe { raw::read(address, &mut byte) }.ok().map(|()| byte[0])
}

/// Really writes the byte, and tells whether the processor allowed it.
pub fn poke(address: usize, byte: u8) -> bool {
    // SAFETY: no test holds a reference to a byte that it pokes.
    unsafe { raw::write(address, &[byte]) }.is_ok()
}

/// `PLACEMAP_TEST_DIVISOR` shortens the long loops: by 10 unless it is set.
pub fn rounds(full: u64) -> u64 {
    full.div_ceil(env::var("PLACEMAP_TEST_DIVISOR").map_or(10, |text| text.parse().unwrap()))
}

pub fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8).collect()
}

pub fn file_with(bytes: &[u8]) -> File {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    file
}

fn test_name() -> String {
    std::thread::current().name().expect("a test's thread has its name").to_owned()
}

/// A section name that no other test or run uses.
pub fn unique_name() -> String {
    format!("{}/{}", test_name(), std::process::id())
}

/// Tells whether a test can run here. If not it says so, or fails where `PLACEMAP_TEST_REQUIRE`
/// lists the feature.
pub fn available(feature: &str, present: bool) -> bool {
    let required = env::var("PLACEMAP_TEST_REQUIRE").unwrap_or_default();
    assert!(
        present || !required.split(',').any(|name| name == feature),
        "this rig must have {feature}"
    );
    if !present {
        // The harness does not capture this.
        let line = format!("\nSKIPPED {}: no {feature} here\n", test_name());
        std::io::stderr().write_all(line.as_bytes()).unwrap();
    }
    present
}

/// A command for a program of this build. `PLACEMAP_TEST_RUNNER` names an emulator to run it with.
pub fn command(program: PathBuf) -> Command {
    let Some(runner) = env::var_os("PLACEMAP_TEST_RUNNER") else { return Command::new(program) };
    let mut command = Command::new(runner);
    command.arg(program);
    command
}

pub fn example(name: &str) -> Command {
    let folder = env::current_exe().unwrap().ancestors().nth(2).unwrap().join("examples");
    command(folder.join(name).with_extension(env::consts::EXE_EXTENSION))
}

/// In a process that [`again`] started, the text that it was given.
pub fn role() -> Option<String> {
    env::var(ROLE).ok()
}

/// A command that runs the calling test in a new process, where [`role`] gives `text`.
pub fn again(text: &str) -> Command {
    let mut command = command(env::current_exe().unwrap());
    command.args(["--exact", &test_name(), "--nocapture", "--quiet"]).env(ROLE, text);
    command
}

/// The harness's first thread still allocates after it has started a test, which on musl maps a page.
#[cfg(target_os = "linux")]
fn wait_for_the_harness() {
    let first = format!("/proc/self/task/{}/stat", std::process::id());
    let is_awake = || std::fs::read_to_string(&first).is_ok_and(|stat| !stat.contains(") S "));
    // With one processor, the harness runs the test on that thread.
    while rustix::thread::gettid() != rustix::process::getpid() && is_awake() {
        std::thread::yield_now();
    }
}

/// Runs `test` in a process of its own, for tests that change or measure the whole process.
pub fn isolated(test: impl FnOnce()) {
    if role().is_some() {
        #[cfg(target_os = "linux")]
        wait_for_the_harness();
        return test();
    }
    let output = again("isolated").output().unwrap();
    let (out, err) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && out.contains("1 passed"), "{}\n{out}\n{err}", output.status);
    std::io::stderr().write_all(&output.stderr).unwrap();
}

/// In a helper: sends a line to the test.
pub fn tell(text: impl std::fmt::Display) {
    println!("\n@{text}");
}

/// In a helper: waits for a line from the test. At the end of input it is empty.
pub fn listen() -> String {
    std::io::stdin().lines().next().map_or_else(String::new, Result::unwrap)
}

/// A process that talks through [`tell`] and [`listen`]. Dropping it kills it.
pub struct Helper(pub Child, BufReader<ChildStdout>);

impl Helper {
    pub fn start(role: &str) -> Self {
        Self::from_command(&mut again(role))
    }

    pub fn from_command(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        Self(child, output)
    }

    pub fn hear(&mut self) -> String {
        let told = (&mut self.1)
            .lines()
            .find_map(|line| line.unwrap().strip_prefix('@').map(String::from));
        told.expect("the helper has ended")
    }

    pub fn ask(&mut self, text: impl std::fmt::Display) -> String {
        writeln!(self.0.stdin.as_ref().unwrap(), "{text}").unwrap();
        self.hear()
    }

    pub fn finish(mut self) -> ExitStatus {
        self.0.wait().unwrap()
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}
