use crate::support::*;
use std::ffi::OsStr;

fn run(name: &str, arguments: &[&OsStr]) -> Result<String, String> {
    let output = example(name).args(arguments).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn relay_counts_lines_and_bytes_in_both_modes() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("in put");
    for bytes in [vec![], b"no end".to_vec(), vec![b'\n'; 300], pattern(5_000_003)] {
        std::fs::write(&path, &bytes).unwrap();
        let wanted = Ok(format!(
            "{} {}\n",
            bytes.iter().filter(|&&byte| byte == b'\n').count(),
            bytes.len()
        ));
        assert_eq!(run("relay", &[path.as_ref()]), wanted);
        assert_eq!(run("relay", &["--processes".as_ref(), path.as_ref()]), wanted);
    }
    assert!(run("relay", &[folder.path().as_ref()]).unwrap_err().contains("directory"));
    assert!(run("relay", &["missing".as_ref()]).unwrap_err().contains("(os error 2)"));
}

#[test]
fn the_jit_runs_its_code() {
    assert_eq!(run("jit", &[]).unwrap(), "write, then protect: 42\ntwo views: 1\ntwo views: 2\n");
}

#[test]
fn guest_ram_is_mirrored() {
    let output = run("guest_memory", &[]).unwrap();
    assert!(output.matches("0xcafef00d").count() == 4 && !output.contains("false"), "{output}");
}

#[test]
fn snapshots_restore_the_heap() {
    let output = run("snapshots", &[]).unwrap();
    let saved = format!("50 stores, {} of", (50 * placemap::page_size()) >> 10);
    assert!(output.contains(&saved) && output.ends_with("equal: true\n"), "{output}");
}

#[test]
fn the_self_checking_examples_pass() {
    for name in ["append_log", "arena", "async_ring", "linear_memory", "shared_struct"] {
        assert_eq!(run(name, &[]).map(|output| output.is_empty()), Ok(false), "{name}");
    }
}
