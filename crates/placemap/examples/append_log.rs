//! A log that one process appends to, while another follows it with read access only.
#![forbid(unsafe_code)]

use placemap::{Follower, GrowingFile};
use std::time::{Duration, Instant};
use std::{env, error::Error, fs, fs::File, path::Path, process::Command};

const RECORDS: usize = 100_000;
const RECORD: usize = 16;
const CAPACITY: usize = 1 << 32;

fn record(number: usize) -> String {
    format!("record {number:8}\n")
}

fn follow(path: &Path) -> Result<(), Box<dyn Error>> {
    let (mut log, start) = (Follower::new(File::open(path)?, CAPACITY)?, Instant::now());
    for number in 0..RECORDS {
        while log.len() <= number * RECORD && log.refresh()? <= number * RECORD {
            assert!(start.elapsed() < Duration::from_secs(120), "the writer has stopped");
            std::thread::sleep(Duration::from_millis(1));
        }
        let mut found = [0; RECORD];
        log.read_at(number * RECORD, &mut found)?;
        assert_eq!(found, record(number).as_bytes());
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    if let Some(path) = env::var_os("APPEND_LOG_FOLLOW") {
        return follow(path.as_ref());
    }
    let path = env::temp_dir().join(format!("append_log-{}", std::process::id()));
    let mut log = GrowingFile::new(File::create_new(&path)?, CAPACITY)?;
    let address = log.as_ptr();
    let mut reader = Command::new(env::current_exe()?).env("APPEND_LOG_FOLLOW", &path).spawn()?;
    for number in 0..RECORDS {
        log.append(record(number).as_bytes())?;
    }
    assert!(reader.wait()?.success() && log.as_ptr() == address);
    log.close()?;
    assert_eq!(fs::metadata(&path)?.len(), (RECORDS * RECORD) as u64);
    println!("{RECORDS} records were appended and followed");
    Ok(fs::remove_file(path)?)
}
