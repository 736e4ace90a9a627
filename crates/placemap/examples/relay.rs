//! Maps a file, streams it through a wrap-around buffer, and prints `LINES BYTES` as `wc -lc` does.
//!
//! `relay FILE` counts in a second thread, and `relay --processes FILE` in a second process.
#![allow(unsafe_code, reason = "the two processes trust each other")]

use placemap::ring::{Consumer, Producer};
use placemap::{Ring, View};
use std::io::{self, BufRead, BufReader, Read};
use std::process::{Command, ExitCode, Stdio};
use std::{fs::File, path::Path};

const CAPACITY: usize = 1 << 20;
const CHUNK: usize = CAPACITY / 8;

/// Copies from the view straight into the ring. A file that shrinks gives an error, not a signal.
fn send(file: &File, view: &View, mut producer: Producer) -> io::Result<()> {
    for offset in (0..view.len()).step_by(CHUNK) {
        let len = CHUNK.min(view.len() - offset);
        view.read_at(offset, &mut producer.space(len)?[..len])?;
        producer.publish(len);
    }
    // A cut inside the last page does not fault, and some special files claim to be empty.
    if file.metadata()?.len() < view.len() as u64 {
        return Err(io::Error::other("the file has shrunk"));
    }
    if view.is_empty() && (&*file).read(&mut [0])? != 0 {
        return Err(io::Error::other("the file has no length, so it cannot be mapped"));
    }
    Ok(())
}

fn count(mut consumer: Consumer) -> io::Result<String> {
    let (mut lines, mut bytes) = (0, 0);
    loop {
        let data = consumer.data(1)?;
        let len = data.len().min(CHUNK);
        if len == 0 {
            return Ok(format!("{lines} {bytes}"));
        }
        // Sums that fit in a byte are quick to make with vector instructions.
        let in_block = |block: &[u8]| block.iter().map(|&byte| u8::from(byte == b'\n')).sum::<u8>();
        lines += data[..len].chunks(128).map(|block| u64::from(in_block(block))).sum::<u64>();
        bytes += len;
        consumer.consume(len);
    }
}

fn between_threads(file: &File, view: &View) -> io::Result<String> {
    let (producer, consumer) = Ring::pair(CAPACITY)?;
    let counter = std::thread::spawn(|| count(consumer));
    send(file, view, producer)?;
    counter.join().map_err(|_| io::Error::other("the counting thread failed"))?
}

fn between_processes(file: &File, view: &View) -> io::Result<String> {
    let name = format!("relay-{}", std::process::id());
    let ring = Ring::create(&name, CAPACITY)?;
    // SAFETY: the peer is this program, which touches the ring only through its consumer.
    let producer = unsafe { ring.producer()?.trust() };
    let mut command = Command::new(std::env::current_exe()?);
    let mut child = command.args(["--count", &name]).stdout(Stdio::piped()).spawn()?;
    let mut output = BufReader::new(child.stdout.take().expect("it is piped")).lines();
    let mut answer = || output.next().ok_or(io::Error::other("the counting process failed"))?;
    let result = answer().and_then(|_joined| send(file, view, producer)).and_then(|()| answer());
    child.wait().and(result)
}

fn count_for_parent(name: &str) -> io::Result<String> {
    // SAFETY: the peer is this program, which touches the ring only through its producer.
    let consumer = unsafe { Ring::open(name)?.consumer()?.trust() };
    println!("joined");
    count(consumer)
}

fn relay(path: &Path, how: fn(&File, &View) -> io::Result<String>) -> io::Result<String> {
    let run = || {
        // Opening a pipe would wait for a writer, and Windows gives a directory a vague error.
        match path.metadata()? {
            facts if facts.is_dir() => return Err(io::Error::other("it is a directory")),
            facts if !facts.is_file() => {
                return Err(io::Error::other("it is not an ordinary file"));
            }
            _ => {}
        }
        let file = File::open(path)?;
        how(&file, &View::from_file(&file)?)
    };
    run().map_err(|error| io::Error::other(format!("{}: {error}", path.display())))
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let result = match &arguments[..] {
        [flag, path] if flag == "--processes" => relay(path.as_ref(), between_processes),
        [flag, name] if flag == "--count" => count_for_parent(&name.to_string_lossy()),
        [path] if path != "--processes" && path != "--help" => {
            relay(path.as_ref(), between_threads)
        }
        _ => Err(io::Error::other("usage: relay [--processes] FILE")),
    };
    match result {
        Ok(counts) => {
            println!("{counts}");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("relay: {error}");
            ExitCode::FAILURE
        }
    }
}
