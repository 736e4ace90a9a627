use crate::support::*;
use placemap::{ErrorKind, Ring, Section};
use std::io::{BufRead, Read, Write};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

fn io_kind(error: std::io::Error) -> ErrorKind {
    error.downcast::<placemap::Error>().unwrap().kind()
}

#[test]
fn a_byte_written_past_the_seam_is_read_at_the_start() {
    let (mut producer, mut consumer) = Ring::pair(1).unwrap();
    assert_eq!(producer.capacity(), page_size());
    let start = consumer.data(0).unwrap().as_ptr();
    for round in 1..=255 {
        // The optimiser sees a store of 0 to the first byte, and none to that address after it.
        producer.space(page_size()).unwrap()[0] = 0;
        producer.publish(page_size() - 1);
        assert_eq!(consumer.data(page_size() - 1).unwrap()[0], 0);
        consumer.consume(page_size() - 1);
        producer.space(page_size()).unwrap()[1] = round;
        producer.publish(page_size());
        consumer.data(page_size()).unwrap();
        consumer.consume(1);
        let data = consumer.data(1).unwrap();
        assert_eq!((data.as_ptr(), data[0]), (start, round));
        consumer.consume(page_size() - 1);
        // One more byte brings both sides back to the start.
        producer.space(1).unwrap();
        producer.publish(1);
        consumer.data(1).unwrap();
        consumer.consume(1);
    }
}

#[test]
fn odd_records_survive_a_million_wraps() {
    let (mut producer, mut consumer) = Ring::pair(page_size()).unwrap();
    let (source, mut random, mut total) =
        (pattern(2 * page_size()), fastrand::Rng::with_seed(1), 0);
    let wraps = rounds(1_000_000) as usize;
    while total < wraps * page_size() {
        let record = &source[random.usize(..251)..][..random.usize(..page_size()) | 1];
        producer.try_space(record.len()).unwrap()[..record.len()].copy_from_slice(record);
        producer.publish(record.len());
        assert!(consumer.try_data(record.len()).unwrap() == record);
        consumer.consume(record.len());
        total += record.len();
    }
}

#[test]
fn a_stream_between_threads_arrives_whole_and_ends() {
    let (mut producer, consumer) = Ring::pair(page_size()).unwrap();
    let writer =
        std::thread::spawn(move || (0..100_000).try_for_each(|line| writeln!(producer, "{line}")));
    assert!(consumer.lines().map(|line| line.unwrap().parse::<u32>().unwrap()).eq(0..100_000));
    writer.join().unwrap().unwrap();
}

#[test]
fn a_call_that_cannot_go_on_says_why() {
    let (mut producer, mut consumer) = Ring::pair(page_size()).unwrap();
    assert_eq!([code(Ring::pair(0)), code(producer.space(page_size() + 1))], [87; 2]);
    assert_eq!(code(Ring::pair(usize::MAX)), 1455);
    assert_eq!(kind(consumer.try_data(1)), ErrorKind::WouldBlock);
    consumer.set_timeout(Some(Duration::from_millis(5)));
    assert_eq!(kind(consumer.data(1)), ErrorKind::TimedOut);
    producer.write_all(&vec![0; page_size()]).unwrap();
    assert_eq!(kind(producer.try_space(1)), ErrorKind::WouldBlock);
    let waiter = std::thread::spawn(move || kind(producer.space(1)));
    drop(consumer);
    assert_eq!(waiter.join().unwrap(), ErrorKind::Closed);
}

#[test]
fn a_killed_peer_leaves_only_whole_records() {
    const RECORD: usize = 1000;
    if let Some(name) = role() {
        // SAFETY: the peer is the test, which uses the consumer.
        let mut producer = unsafe { Ring::open(&name).unwrap().producer().unwrap().trust() };
        for number in 0_u64.. {
            producer.space(RECORD).unwrap()[..RECORD].fill(number as u8);
            producer.publish(RECORD);
        }
    }
    for round in 0..5 {
        let name = format!("{}/{round}", unique_name());
        let ring = Ring::create(&name, BLOCK).unwrap();
        let (mut consumer, mut peer) = (ring.consumer().unwrap(), Some(Helper::start(&name)));
        // A death that goes unnoticed for a second would show as a time-out.
        let (mut record, mut number) = ([0; RECORD], 0_u64);
        let error = loop {
            if number == 1 + 777 * round {
                drop(peer.take());
                consumer.set_timeout(Some(Duration::from_secs(1)));
            }
            match consumer.read(&mut record) {
                Ok(len) => assert_eq!((len, record), (RECORD, [number as u8; RECORD])),
                Err(error) => break error,
            }
            number += 1;
        };
        assert_eq!((io_kind(error), code(ring.consumer())), (ErrorKind::PeerDied, 170));
    }
}

#[test]
fn a_scribbled_header_gives_errors_and_no_stray_access() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut refusals = 0;
    for _ in 0..200 {
        let ring = Ring::new(page_size()).unwrap();
        let (mut producer, mut consumer) = (ring.producer().unwrap(), ring.consumer().unwrap());
        producer.set_timeout(Some(Duration::ZERO));
        consumer.set_timeout(Some(Duration::ZERO));
        let view = ring.section().view().map().unwrap();
        for _ in 0..20 {
            let value = random.u64(..) >> random.u32(..64);
            view.atomics(..).unwrap()[[0, 1, 2, 3, 4, 16, 32][random.usize(..7)]]
                .store(value, SeqCst);
            for result in [
                producer.write(&vec![1; 2 * page_size()]),
                consumer.read(&mut vec![0; 2 * page_size()]),
            ] {
                match result.map_err(io_kind) {
                    Ok(len) => assert!(len <= page_size()),
                    Err(ErrorKind::Corrupt) => refusals += 1,
                    Err(other) => assert!(
                        matches!(other, ErrorKind::TimedOut | ErrorKind::Closed),
                        "{other:?}"
                    ),
                }
            }
        }
    }
    assert!(refusals > 200);
}

#[test]
fn another_format_is_refused() {
    let ring = Ring::new(page_size()).unwrap();
    let reopen = || Ring::from_section(ring.section().try_clone().unwrap());
    let view = ring.section().view().map().unwrap();
    assert_eq!(reopen().unwrap().capacity(), page_size());
    view.write_at(4, &[2]).unwrap();
    assert_eq!(kind(reopen()), ErrorKind::UnknownVersion);
    view.write_at(0, b"junk").unwrap();
    assert_eq!(
        [kind(reopen()), kind(Ring::from_section(Section::new(1).unwrap()))],
        [ErrorKind::Corrupt; 2]
    );
}
