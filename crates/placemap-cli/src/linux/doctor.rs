//! `placemap doctor`. Each check uses its feature for real.

use super::{Report, text};
use clap::builder::styling::AnsiColor;
use placemap::{
    Access, ErrorKind, Frame, GRANULARITY, LargePages, Mechanisms, Protection, Region, Ring,
    Section, State, Window, page_size, raw,
};
use serde_json::json;
use std::io::{self, Read, Write};
use std::process::{Command, Stdio};

/// How a feature works here.
struct Finding {
    mechanism: &'static str,
    /// What is missing, and its remedy.
    degraded: Option<(String, &'static str)>,
}

type Check = fn(&Mechanisms) -> io::Result<Finding>;

/// Each feature, its check, and the remedy if that fails.
const CHECKS: [(&str, Check, &str); 16] = [
    ("reserve and commit", commit, "raise `ulimit -v` and `ulimit -d`"),
    ("placeholders and views", mirror, "allow memfd_create in the sandbox, and mount /proc"),
    ("query of foreign memory", query, "mount /proc"),
    ("faults", faults, "allow rt_sigaction in the sandbox"),
    ("executable memory", code, "allow PROT_EXEC: MemoryDenyWriteExecute=no, or SELinux's execmem"),
    ("named sections", names, "set PLACEMAP_NAMES_DIR to a folder that only you can write"),
    ("other processes", remote, "allow Unix sockets in the sandbox"),
    ("write watch", watch, "mount /proc"),
    ("reset and undo", reset, "use Linux 5.14 or later, and mount /proc"),
    ("locking", lock, "raise `ulimit -l`"),
    ("large pages", large, LARGE_PAGES),
    ("NUMA", numa, MBIND),
    ("physical pages (AWE)", frames, "allow memfd_create in the sandbox"),
    ("scattered commits", scattered, "mount /proc"),
    (
        "commit limit",
        commit_limit,
        "set PLACEMAP_COMMIT_LIMIT to a size such as 512M, or to cgroup",
    ),
    ("fast decommit", fast_decommit, "allow madvise in the sandbox"),
];

const LARGE_PAGES: &str = "run `sysctl vm.nr_hugepages=512`, or \
    `echo madvise >/sys/kernel/mm/transparent_hugepage/enabled` on Linux 6.1 or later";
const MBIND: &str = "allow mbind in the sandbox; for Docker, add `--cap-add SYS_NICE`";

fn works(mechanism: &'static str) -> io::Result<Finding> {
    Ok(Finding { mechanism, degraded: None })
}

fn degraded(mechanism: &'static str, what: &str, remedy: &'static str) -> io::Result<Finding> {
    Ok(Finding { mechanism, degraded: Some((what.to_owned(), remedy)) })
}

fn expect(condition: bool, otherwise: &str) -> io::Result<()> {
    if condition { Ok(()) } else { Err(io::Error::other(otherwise)) }
}

fn commit(_: &Mechanisms) -> io::Result<Finding> {
    let mut region = Region::reserve(1 << 30)?;
    region.commit(..1, Protection::ReadWrite)?;
    region.bytes_mut(..1)?[0] = 1;
    region.decommit(..)?;
    match Region::reserve(1 << 37) {
        Ok(_) => works("mmap, mprotect"),
        Err(_) => {
            degraded("mmap, mprotect", "128 GiB cannot be reserved", "run `ulimit -v unlimited`")
        }
    }
}

fn mirror(_: &Mechanisms) -> io::Result<Finding> {
    let (mut producer, mut consumer) = Ring::pair(1)?;
    let record = vec![7; producer.capacity() - 1];
    for _ in 0..2 {
        producer.write_all(&record)?;
        expect(consumer.data(record.len())? == record, "two views of one section differ")?;
        consumer.consume(record.len());
    }
    works("memfd")
}

fn query(found: &Mechanisms) -> io::Result<Finding> {
    let state = raw::query(std::ptr::from_ref(found).addr())?.state;
    expect(state == State::Committed, "the stack does not show as committed")?;
    match found.query {
        Some(indexed @ "PROCMAP_QUERY") => works(indexed),
        other => degraded(
            other.unwrap_or("none"),
            "each query of memory that placemap did not allocate reads the whole list of mappings",
            "use Linux 6.11 or later",
        ),
    }
}

fn faults(_: &Mechanisms) -> io::Result<Finding> {
    let mut view = Section::new(1)?.view().map()?;
    view.protect(.., Protection::NoAccess)?;
    let kind = view.read_at(0, &mut [0]).map_err(|error| error.kind());
    expect(kind == Err(ErrorKind::NoAccess), "a no-access page did not fault")?;
    works("SIGSEGV and SIGBUS handler")
}

fn code(_: &Mechanisms) -> io::Result<Finding> {
    let section = Section::options().protection(Protection::ExecuteReadWrite).create(1)?;
    section.view().protection(Protection::ExecuteRead).map()?;
    Region::new(1)?.protect(.., Protection::ExecuteRead)?;
    works("PROT_EXEC")
}

fn names(_: &Mechanisms) -> io::Result<Finding> {
    let name = format!("placemap doctor {}", std::process::id());
    let _created = Section::options().name(&name).create(1)?;
    Section::open(&name, Access::READ)?.view().map()?;
    works("file locks, /proc/PID/fd")
}

fn remote(_: &Mechanisms) -> io::Result<Finding> {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg("doctor-patient").stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut patient = command.spawn()?;
    let ready = patient.stdout.take().map_or(Ok(()), |mut output| output.read_exact(&mut [0]));
    let asked = ready.and_then(|()| Ok(raw::Process::open(patient.id())?.query(GRANULARITY)?));
    patient.wait()?;
    asked.and(works("Unix socket"))
}

fn watch(found: &Mechanisms) -> io::Result<Finding> {
    let mut region = Region::options().write_watch().commit(GRANULARITY, Protection::ReadWrite)?;
    region.bytes_mut(..1)?[0] = 1;
    let written: usize = region.take_written(..)?.map(|range| range.len()).sum();
    expect(written == page_size(), "the written pages are reported wrongly")?;
    let mechanism = found.write_watch.unwrap_or("none");
    if found.write_watch_sees_system_calls {
        return works(mechanism);
    }
    degraded(
        mechanism,
        "first writes are slower, and a raw system call that writes to a clean page gets EFAULT",
        "use Linux 6.7 or later, and allow userfaultfd in the sandbox's seccomp profile",
    )
}

fn reset(_: &Mechanisms) -> io::Result<Finding> {
    let mut region = Region::new(1)?;
    region.bytes_mut(..1)?[0] = 1;
    region.reset(..)?;
    expect(!region.undo_reset(..)? || region.bytes(..1)? == [1], "an undo lost data")?;
    works("MADV_FREE")
}

fn lock(_: &Mechanisms) -> io::Result<Finding> {
    Region::new(1)?.lock(..)?;
    match Region::new(1 << 20)?.lock(..) {
        Ok(()) => works("mlock"),
        Err(_) => degraded("mlock", "1 MiB cannot be locked", "raise `ulimit -l`"),
    }
}

fn large(found: &Mechanisms) -> io::Result<Finding> {
    let len = placemap::large_page_size().ok_or(placemap::Error::from(ErrorKind::NoLargePages))?;
    let region =
        Region::options().large_pages(LargePages::Require).commit(len, Protection::ReadWrite)?;
    expect(region.page_info(0)?.resident, "the large page is not in RAM")?;
    works(found.large_pages.unwrap_or("none"))
}

fn numa(_: &Mechanisms) -> io::Result<Finding> {
    let node = placemap::highest_node();
    let mut region = Region::options().node(node).commit(1, Protection::ReadWrite)?;
    region.bytes_mut(..1)?[0] = 1;
    match region.node() {
        Some(_) => works("mbind"),
        None => degraded("none", "allocations succeed, but no preferred node is applied", MBIND),
    }
}

fn frames(_: &Mechanisms) -> io::Result<Finding> {
    let (mut window, page) = (Window::reserve(GRANULARITY * 2)?, page_size());
    window.map(0, Frame::allocate(1, None)?)?;
    window.bytes_mut(..page)?[0] = 7;
    let frames = window.unmap(..page)?;
    window.map(page, frames)?;
    expect(window.bytes(page..2 * page)?[0] == 7, "data did not follow its frame")?;
    works("memfd")
}

fn fast_decommit(found: &Mechanisms) -> io::Result<Finding> {
    let mut region = Region::options().fast_decommit().commit(1, Protection::ReadWrite)?;
    region.bytes_mut(..1)?[0] = 1;
    region.decommit(..)?;
    region.commit(.., Protection::ReadWrite)?;
    expect(region.bytes(..1)? == [0], "a page kept its data")?;
    match found.scattered_commits {
        Some(markers) => works(markers),
        None => degraded("mprotect, MADV_DONTNEED", "it gains little", "use Linux 6.13 or later"),
    }
}

fn scattered(found: &Mechanisms) -> io::Result<Finding> {
    let Some(mechanism) = found.scattered_commits else {
        let runs = super::map::mapping_limit()? / 2;
        return degraded(
            "one mapping for each run",
            &format!("about {runs} separate runs of pages can be committed"),
            "use Linux 6.13 or later, or run `sysctl vm.max_map_count=2147483642`",
        );
    };
    works(mechanism)
}

fn commit_limit(_: &Mechanisms) -> io::Result<Finding> {
    placemap::os::CommitLimit::from_environment()?;
    let (status, size) = (placemap::os::memory_status(), |bytes| text::size(bytes as u64));
    let cgroup = status.cgroup_limit.map(|limit| {
        format!("; the cgroup uses {} of {}", size(status.cgroup_use.unwrap_or(0)), size(limit))
    });
    works(format!("{}{}", size(status.commit_limit), cgroup.unwrap_or_default()).leak())
}

pub fn report() -> Report {
    let found = placemap::mechanisms();
    let (mut lines, mut entries, mut is_healthy) = (String::new(), Vec::new(), true);
    for (feature, check, remedy) in CHECKS {
        let (status, colour, mechanism, trouble) = match check(&found) {
            Ok(Finding { mechanism, degraded: None }) => ("ok", AnsiColor::Green, mechanism, None),
            Ok(Finding { mechanism, degraded }) => {
                ("degraded", AnsiColor::Yellow, mechanism, degraded)
            }
            Err(error) => ("failed", AnsiColor::Red, "none", Some((error.to_string(), remedy))),
        };
        is_healthy &= status != "failed";
        lines += &format!(
            "{}  {feature:<24}  {mechanism}\n",
            text::paint(colour, &format!("{status:<8}"))
        );
        if let Some((problem, remedy)) = &trouble {
            lines += &format!("{0:12}Problem: {problem}\n{0:12}Remedy:  {remedy}\n", "");
        }
        let (problem, remedy) = trouble.unzip();
        entries.push(json!({
            "feature": feature, "status": status, "mechanism": mechanism,
            "problem": problem, "remedy": remedy,
        }));
    }
    let status = placemap::os::memory_status();
    let memory = json!({ "commit_limit": status.commit_limit, "cgroup_limit": status.cgroup_limit, "cgroup_use": status.cgroup_use });
    Report { text: lines, json: json!({ "features": entries, "memory": memory }), is_healthy }
}
