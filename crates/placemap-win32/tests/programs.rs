//! Builds the C programs against this library, and runs them.
#![cfg(target_os = "linux")]

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

const CRATE: &str = env!("CARGO_MANIFEST_DIR");

fn conformance() -> PathBuf {
    Path::new(CRATE).join("../../conformance")
}

fn own(name: &str) -> PathBuf {
    Path::new(CRATE).join("tests/c").join(name)
}

/// A program, in a folder that is also its working directory.
struct Program(tempfile::TempDir);

impl Program {
    fn try_build(source: &Path, options: &[&str]) -> Result<Self, String> {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        // Cargo leaves the shared library beside this test.
        let libraries = std::env::current_exe().unwrap().with_file_name("");
        let output = Command::new(std::env::var_os("CC").unwrap_or("cc".into()))
            .args(["-std=c99", "-D_GNU_SOURCE", "-O1", "-Wall", "-Wextra", "-Werror", "-pthread"])
            .args(options)
            .args([format!("-I{CRATE}/include"), format!("-I{}", conformance().display())])
            .args([
                source,
                "-o".as_ref(),
                &folder.path().join("program"),
                "-L".as_ref(),
                &libraries,
            ])
            .args([format!("-Wl,-rpath,{}", libraries.display()), "-lplacemap_win32".into()])
            .output()
            .expect("these tests need a C compiler");
        if output.status.success() {
            Ok(Self(folder))
        } else {
            Err(String::from_utf8_lossy(&output.stderr).into())
        }
    }

    fn build(source: &Path, options: &[&str]) -> Self {
        Self::try_build(source, options).unwrap_or_else(|errors| panic!("{errors}"))
    }

    fn command(&self) -> Command {
        let mut command = Command::new(self.0.path().join("program"));
        command.current_dir(&self.0).env_remove("LD_LIBRARY_PATH");
        command
    }

    fn output(&self, arguments: &[&str]) -> String {
        let output = self.command().args(arguments).output().unwrap();
        let [out, err] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert!(output.status.success(), "{arguments:?} ended with {}:\n{out}{err}", output.status);
        out.lines().filter(|line| line.starts_with("SKIPPED")).for_each(say_aloud);
        out
    }

    fn run_cases(&self) {
        self.output(&["--list"]).lines().for_each(|case| _ = self.output(&[case]));
    }
}

/// The harness does not capture this.
fn say_aloud(line: &str) {
    std::io::stderr().write_all(format!("\n{line}\n").as_bytes()).unwrap();
}

macro_rules! programs {
    ($folder:expr => $($name:ident),*) => {$(
        #[test]
        fn $name() {
            Program::build(&$folder.join(concat!(stringify!($name), ".c")), &[]).run_cases();
        }
    )*};
}

programs!(conformance() => buffers, facts, heaps, locks, moveable, native, native_sections, waitables, faults, files, parameters, placeholders, private, protect, reset, sections, special, system, views, watch);
programs!(own("") => bad_input, extensions, malloc, native_limits, remote, reuse, seh, signals, syscalls, threads, try_call, waits);

programs!(conformance() => file_data, jobs, registered, scheduling, topology);
programs!(own("") => callbacks, cgroups, doomed, file_lives, hardened, hosts, large_locals, leftovers, machines, nice, no_memory, promises, range_locks, range_waits, rescue, sharing, slim_lock, startup, teb, transfers, users, wait_kills, wakes);

#[test]
fn windows_idioms_compile_narrow_and_wide() {
    for options in [&[][..], &["-DUNICODE", "-D_UNICODE"]] {
        assert_eq!(
            Program::build(&own("idioms.c"), options).output(&["ab"]),
            "ab3 8589934592 1099511627776 1\n"
        );
    }
}

#[test]
fn the_static_library_suits_a_port_with_its_own_companions_and_a_plug_in() {
    let archive = std::env::current_exe().unwrap().with_file_name("libplacemap_win32.a");
    let whole = [
        "-Wl,-u,GetProcAddress,-u,PlacemapTry,-u,PlacemapServe",
        archive.to_str().unwrap(),
        "-Wl,--as-needed",
    ];
    Program::build(&own("own_companions.c"), &whole).output(&[]);
    let plugin =
        Program::build(&own("plugin.c"), &[&whole[..], &["-DPLUGIN", "-shared", "-fPIC"]].concat());
    Program::build(&own("plugin.c"), &["-Wl,--as-needed"]).output(&[plugin
        .0
        .path()
        .join("program")
        .to_str()
        .unwrap()]);
}

#[test]
fn a_first_call_does_not_deadlock_with_a_constructor_that_makes_it_too() {
    let plugin = Program::build(&own("loading.c"), &["-DPLUGIN", "-shared", "-fPIC"]);
    let path = plugin.0.path().join("program");
    let host = Program::build(&own("loading.c"), &["-rdynamic"]);
    for subject in ["block", "slot", "thread"] {
        host.output(&[path.to_str().unwrap(), subject]);
    }
}

#[test]
fn wide_text_works_with_a_short_wchar_t() {
    for name in ["files.c", "sections.c", "system.c"] {
        Program::build(&conformance().join(name), &["-fshort-wchar", "-DUNICODE"]).run_cases();
    }
}

#[test]
fn generic_text_prints_alike_narrow_and_wide() {
    for options in [&[][..], &["-DUNICODE", "-D_UNICODE"]] {
        assert_eq!(
            Program::build(&own("generic_text.c"), options).output(&[]),
            "name|  ab|x|7%|4\n"
        );
    }
}

#[test]
fn faults_are_handled_under_address_sanitizer() {
    let options = ["-fsanitize=address"];
    if Program::try_build(&own("generic_text.c"), &options).is_err() {
        return say_aloud(
            "SKIPPED faults_are_handled_under_address_sanitizer: the compiler lacks it",
        );
    }
    Program::build(&conformance().join("faults.c"), &options).run_cases();
    let output = Program::build(&own("foreign_fault.c"), &options).command().output().unwrap();
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("AddressSanitizer: SEGV"),
        "{output:?}"
    );
}

#[test]
fn the_random_sequence_runs_to_its_end() {
    let trace = Program::build(&conformance().join("random.c"), &[]).output(&["20000"]);
    assert!(trace.lines().count() == 20_000 && trace.matches(": ok").count() > 2000);
}

#[test]
fn the_example_ring_wraps() {
    let output = Program::build(&Path::new(CRATE).join("examples/c/ring.c"), &[]).output(&[]);
    assert!(output.ends_with("read at the start:  crosses the seam\n"), "{output}");
}

#[test]
fn the_samples_in_the_manual_run() {
    let (root, folder) = (Path::new(CRATE).join("../.."), tempfile::tempdir().unwrap());
    let pages = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.chain([root.join("README.md")]);
    let manual = String::from_iter(pages.map(|page| std::fs::read_to_string(page).unwrap()));
    let samples = Vec::from_iter(manual.split("```c\n").skip(1));
    assert!(!samples.is_empty());
    for sample in samples {
        let source = folder.path().join("sample.c");
        std::fs::write(&source, sample.split_once("```").unwrap().0).unwrap();
        Program::build(&source, &[]).output(&[]);
    }
}

#[test]
fn a_c_producer_feeds_a_rust_consumer() {
    let name = format!("numbers-{}", std::process::id());
    let ring = placemap::Ring::create(&name, 4096).unwrap();
    let (program, mut consumer) =
        (Program::build(&own("producer.c"), &[]), ring.consumer().unwrap());
    consumer.set_timeout(Some(std::time::Duration::from_secs(60)));
    let mut producer = program.command().arg(&name).spawn().unwrap();
    let numbers =
        BufReader::new(consumer).lines().map(|line| line.unwrap().parse::<u32>().unwrap());
    assert!(numbers.eq(0..100_000));
    assert!(producer.wait().unwrap().success());
}
