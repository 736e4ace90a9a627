//! Runs the command against processes whose memory is known.
#![cfg(target_os = "linux")]

use placemap::{Placeholder, Protection, Region, Section, View, page_size, raw};
use serde_json::{Value, json};
use std::process::{Command, Output, Stdio};

/// It is found from this test, since the rigs move the build to other machines.
fn program() -> std::path::PathBuf {
    std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("placemap")
}

fn run(arguments: &[&str]) -> Output {
    Command::new(program()).args(arguments).output().unwrap()
}

fn text(arguments: &[&str]) -> String {
    let output = run(arguments);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn parsed(arguments: &[&str]) -> Value {
    serde_json::from_str(&text(&[arguments, &["--json"]].concat())).unwrap()
}

fn find<'a>(list: &'a Value, key: &str, value: &str) -> &'a Value {
    let found = list.as_array().unwrap().iter().find(|entry| entry[key] == value);
    found.unwrap_or_else(|| panic!("no {key} is {value} in {list:#}"))
}

fn is_plain(text: &str) -> bool {
    text.chars().all(|c| c == '\n' || !c.is_control() && c != '\u{202E}')
}

#[test]
fn help_names_each_command_and_misuse_is_refused() {
    let help = text(&["--help"]);
    assert!(["doctor", "map", "sections", "--json"].iter().all(|word| help.contains(word)));
    assert_eq!([run(&[]), run(&["map", "x"])].map(|output| output.status.code()), [Some(2); 2]);
    let missing = run(&["map", "4294967295"]);
    assert_eq!(missing.status.code(), Some(1));
    assert_eq!(missing.stderr, b"placemap: no process has the id 4294967295\n");
}

#[test]
fn doctor_reports_the_mechanisms_in_use_with_remedies() {
    let report: Value = serde_json::from_slice(&run(&["doctor", "--json"]).stdout).unwrap();
    let (features, found) = (&report["features"], placemap::mechanisms());
    let watch = find(features, "feature", "write watch");
    assert_eq!(watch["mechanism"], json!(found.write_watch));
    assert_eq!(watch["status"] == "ok", found.write_watch_sees_system_calls);
    assert_eq!(find(features, "feature", "NUMA")["status"] == "ok", found.numa.is_some());
    let by_markers = find(features, "feature", "fast decommit")["mechanism"] == "guard markers";
    assert_eq!(by_markers, found.scattered_commits.is_some());
    for entry in features.as_array().unwrap() {
        assert!(entry["status"] != "failed" || entry["feature"] == "large pages", "{entry}");
        assert_eq!(entry["remedy"].is_string(), entry["status"] != "ok", "{entry}");
    }
}

#[test]
fn doctor_notices_what_is_broken() {
    let mut command = Command::new("sh");
    command.args(["-c", "ulimit -v 8000000; exec \"$0\" doctor --json"]).arg(program());
    let output = command.env("PLACEMAP_NAMES_DIR", "/dev/null/names").output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let status = |feature| &find(&report["features"], "feature", feature)["status"];
    assert_eq!([status("reserve and commit"), status("named sections")], ["degraded", "failed"]);
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn map_tells_a_newline_in_a_name_from_its_escape() {
    for prefix in ["a\nb", "a\\012b"] {
        let file = tempfile::Builder::new().prefix(prefix).tempfile().unwrap();
        file.as_file().set_len(1).unwrap();
        let view = View::from_file(file.as_file()).unwrap();
        let report = parsed(&["map", &std::process::id().to_string()]);
        let region = find(&report["regions"], "address", &format!("{:p}", view.as_ptr()));
        assert_eq!(region["name"], json!(file.path()));
    }
}

#[test]
fn map_shows_a_process_that_has_opted_in_exactly() {
    raw::serve().unwrap();
    let (page, pid) = (page_size(), std::process::id().to_string());
    let (placeholder, rest) = Placeholder::reserve(4 << 20).unwrap().split_at(1 << 20).unwrap();
    // The kernel merges these two, which the command must tell apart.
    let (low, high) = rest.split_at(1 << 20).unwrap();
    let [mut low, mut high] = [low, high].map(|part| Region::options().replace(part).unwrap());
    low.commit(.., Protection::ReadWrite).unwrap();
    high.commit(..16 * page, Protection::ReadWrite).unwrap();
    high.bytes_mut(..3 * page).unwrap().fill(1);
    let file = tempfile::Builder::new().prefix("a\x1b[31m\u{9b}b").tempfile().unwrap();
    file.as_file().set_len(1).unwrap();
    let view = View::from_file(file.as_file()).unwrap();

    let report = parsed(&["map", &pid]);
    let at = |address: *mut u8| {
        let region = find(&report["regions"], "address", &format!("{address:p}"));
        json!(["state", "type", "protection", "size", "resident"].map(|key| &region[key]))
    };
    assert_eq!(at(placeholder.as_ptr()), json!(["reserved", "placeholder", null, 1 << 20, 0]));
    assert_eq!(at(low.as_ptr()), json!(["committed", "private", "READWRITE", 1 << 20, 0]));
    assert_eq!(
        at(high.as_ptr()),
        json!(["committed", "private", "READWRITE", 16 * page, 3 * page])
    );
    assert_eq!(at(view.as_ptr()), json!(["committed", "mapped", "READONLY", page, 0]));
    let nodes = &find(&report["regions"], "address", &format!("{:p}", high.as_ptr()))["nodes"];
    assert!(nodes.as_array().unwrap().contains(&json!(high.page_info(0).unwrap().node)));
    assert_eq!(
        report["totals"]["placeholder"],
        json!({"size": 1 << 20, "committed": 0, "resident": 0})
    );
    let shown = text(&["map", &pid]);
    assert!(
        is_plain(&shown) && shown.contains(r"a\u{1b}[31m\u{9b}b") && shown.contains("##"),
        "{shown}"
    );
}

#[test]
fn map_shows_any_other_process_as_the_kernel_does() {
    let mut other =
        Command::new("cat").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    std::io::Write::write_all(other.stdin.as_mut().unwrap(), b"!").unwrap();
    std::io::Read::read_exact(other.stdout.as_mut().unwrap(), &mut [0]).unwrap();
    let report = parsed(&["map", &other.id().to_string()]);
    let read =
        |file: &str| std::fs::read_to_string(format!("/proc/{}/{file}", other.id())).unwrap();
    let pages: usize = read("statm").split(' ').next().unwrap().parse().unwrap();
    assert_eq!(report["totals"]["total"]["size"], pages * page_size());
    assert_eq!(
        report["mappings"],
        read("maps").lines().filter(|line| !line.contains("[vsyscall]")).count()
    );
    assert_eq!(report["opted_in"], false);
    assert_eq!(find(&report["regions"], "name", "[stack]")["protection"], "READWRITE");
    assert_eq!(find(&report["regions"], "protection", "EXECUTE_READ")["type"], "image");
    other.wait().unwrap();
}

#[test]
fn sections_lists_live_names_escaped() {
    let name = format!("{} \n\x1b[2J\u{9b}\u{202E}é", std::process::id());
    let section = Section::options().name(&name).create(3 << 16).unwrap();
    assert_eq!(
        find(&parsed(&["sections"])["sections"], "name", &name),
        &json!({"name": name, "size": 3 << 16, "holders": [std::process::id()]})
    );
    let escaped = format!(r"{} \n\u{{1b}}[2J\u{{9b}}\u{{202e}}é", std::process::id());
    let shown = text(&["sections"]);
    assert!(is_plain(&shown) && is_plain(&text(&["sections", "--json"])), "{shown}");
    assert!(
        shown.lines().any(|line| line.contains("192 KiB") && line.ends_with(&escaped)),
        "{shown}"
    );
    drop(section);
    assert!(!text(&["sections"]).contains(&escaped));
}

#[test]
fn colour_is_for_terminals_only() {
    use rustix::pty::{OpenptFlags, grantpt, ioctl_tiocgptpeer, openpt, unlockpt};
    let on_terminal = |no_color: &str| {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let terminal = openpt(flags).unwrap();
        grantpt(&terminal).and_then(|()| unlockpt(&terminal)).unwrap();
        let mut doctor = Command::new(program());
        doctor.arg("doctor").env("TERM", "xterm").env("NO_COLOR", no_color);
        doctor.stdout(ioctl_tiocgptpeer(&terminal, flags).unwrap()).status().unwrap();
        let mut first = [0];
        rustix::io::read(&terminal, &mut first).unwrap();
        first[0]
    };
    assert_eq!([on_terminal(""), on_terminal("1"), run(&["doctor"]).stdout[0]], *b"\x1boo");
}

#[test]
fn map_finds_a_leak_names_sections_and_draws_them() {
    raw::serve().unwrap();
    let (folder, pid) = (tempfile::tempdir().unwrap(), std::process::id().to_string());
    let [saved, picture] =
        ["saved.json", "map.svg"].map(|name| folder.path().join(name).display().to_string());
    std::fs::write(&saved, text(&["map", &pid, "--json"])).unwrap();
    let name = format!("<b>&{pid}");
    let section = Section::options().name(&name).create(300 << 20).unwrap();
    let view = section.view().map().unwrap();
    view.write_at(0, &[1; 1 << 20]).unwrap();
    let _many =
        Vec::from_iter((0..500).map(|index| Region::reserve(1 + index % 2 * 70_000).unwrap()));

    let leak = &parsed(&["map", &pid, "--diff", &saved, "--svg", &picture])["changes"][0];
    assert_eq!(
        (&leak["change"], &leak["name"], &leak["committed"]),
        (&json!("new"), &json!(name), &json!(300 << 20))
    );
    let sorted = parsed(&["map", &pid, "--sort", "committed"]);
    assert!(sorted["allocations"][0]["name"] == name && sorted["regions"][0]["section"] == name);
    assert!(
        sorted["regions"][0]["dirty"].as_u64() >= Some(1 << 20)
            && sorted["stack"]["resident"].as_u64() > Some(0)
    );
    assert!(
        sorted["regions"][0]["swapped"].is_u64()
            && sorted["largest_free"]["size"].as_u64() > Some(1 << 36)
    );
    assert!(text(&["map", &pid, "--allocations"]).contains(&name));
    let summary = text(&["map", &pid, "--summary"]);
    assert!(summary.lines().count() < 20 && summary.contains("TiB, at "), "{summary}");
    let drawn = std::fs::read_to_string(&picture).unwrap();
    assert!(
        drawn.contains("&lt;b&gt;&amp;") && !drawn.contains("<b>") && drawn.lines().count() < 1000
    );
    assert_eq!(run(&["map", &pid, "--diff", &picture]).status.code(), Some(1));
}

#[test]
fn doctor_reports_the_commit_limit_or_that_it_cannot_be_read() {
    let with = |limit| {
        Command::new(program())
            .args(["doctor", "--json"])
            .env("PLACEMAP_COMMIT_LIMIT", limit)
            .output()
            .unwrap()
    };
    let report: Value = serde_json::from_slice(&with("300M").stdout).unwrap();
    assert_eq!(report["memory"]["commit_limit"], 300 << 20);
    let has = |key: &str| report["memory"].get(key).unwrap().is_u64();
    assert_eq!(has("cgroup_use"), has("cgroup_limit"));
    let report: Value = serde_json::from_slice(&with("much").stdout).unwrap();
    assert_eq!(find(&report["features"], "feature", "commit limit")["status"], "failed");
}
