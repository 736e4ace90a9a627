use crate::support::*;
use placemap::{ErrorKind, Ring};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

pub struct Signal(pub mpsc::Sender<()>);

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.0.send(()).unwrap_or(());
    }
}

/// An executor that polls only when it is woken.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let ((sender, woken), mut future) = (mpsc::channel(), std::pin::pin!(future));
    let waker = Waker::from(Arc::new(Signal(sender)));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(value) => return value,
            Poll::Pending => woken.recv_timeout(Duration::from_secs(60)).unwrap(),
        }
    }
}

#[test]
fn messages_keep_their_bounds_under_any_executor() {
    let ((mut producer, mut consumer), content) = (Ring::pair(4096).unwrap(), pattern(4092));
    let lens = || (0..rounds(3000) as usize).map(|number| number * 31 % 4093);
    assert_eq!(code(producer.send(&vec![0; producer.capacity()])), 87);
    std::thread::scope(|scope| {
        let content = &content;
        scope.spawn(move || {
            lens().for_each(|len| block_on(producer.send_async(&content[..len])).unwrap())
        });
        let mut message = Vec::new();
        for len in lens() {
            let more = if len % 5 == 0 {
                consumer.recv(&mut message)
            } else {
                block_on(consumer.recv_async(&mut message))
            };
            assert!(more.unwrap() && message == content[..len]);
        }
        assert_eq!(block_on(consumer.recv_async(&mut message)), Ok(false));
    });
}

#[test]
fn values_are_whole_and_counts_are_fresh() {
    let (mut producer, mut consumer) = Ring::pair(4096).unwrap();
    producer.write_values(&[1.5_f32, 2.5]).unwrap();
    assert_eq!(consumer.try_data(0).unwrap().len(), 8);
    producer.space_of::<f32>(1).unwrap()[0] = 3.5;
    producer.publish(4);
    assert_eq!(
        (consumer.available(), producer.available()),
        (Ok(12), Ok(producer.capacity() - 12))
    );
    assert_eq!(consumer.data_of::<f32>(3).unwrap(), [1.5, 2.5, 3.5]);
    consumer.consume(1);
    assert_eq!(kind(consumer.data_of::<f32>(1)), ErrorKind::Misaligned);
    drop(producer);
    assert_eq!(kind(consumer.read_values(&mut [0_u32; 3])), ErrorKind::Corrupt);
    assert_eq!(consumer.read_values(&mut [0_u8; 11]), Ok(true));
    assert_eq!(consumer.read_values(&mut [0_u8]), Ok(false));
}

#[test]
fn a_waiting_task_learns_that_its_peer_was_killed() {
    if let Some(name) = role() {
        let _producer = Ring::open(&name).unwrap().producer().unwrap();
        tell("joined");
        listen();
    }
    let name = unique_name();
    let (mut consumer, mut child) =
        (Ring::create(&name, 4096).unwrap().consumer().unwrap(), Helper::start(&name));
    child.hear();
    assert!(consumer.poll_ready(&mut Context::from_waker(Waker::noop()), 1).is_pending());
    drop(child);
    assert_eq!(kind(block_on(consumer.ready(1))), ErrorKind::PeerDied);
}

#[cfg(target_os = "linux")]
#[test]
fn the_descriptor_is_readable_only_when_there_is_news_and_idling_is_free() {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    isolated(|| {
        let (mut producer, mut consumer) = Ring::pair(4096).unwrap();
        let fd = consumer.descriptor().unwrap().try_clone_to_owned().unwrap();
        let is_readable = |tv_sec, tv_nsec| {
            poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&Timespec { tv_sec, tv_nsec }))
                == Ok(1)
        };
        let switches = || {
            let tasks = std::fs::read_dir("/proc/self/task")
                .unwrap()
                .map(|task| std::fs::read_to_string(task.unwrap().path().join("status")).unwrap());
            tasks
                .map(|text| {
                    text.split("voluntary_ctxt_switches:")
                        .nth(1)
                        .unwrap()
                        .split_whitespace()
                        .next()
                        .unwrap()
                        .parse::<u32>()
                        .unwrap()
                })
                .sum::<u32>()
        };
        for _ in 0..2 {
            assert_eq!(kind(consumer.try_recv(&mut Vec::new())), ErrorKind::WouldBlock);
            let before = switches();
            assert!(!is_readable(0, 200_000_000) && switches() - before < 30);
            producer.send(b"news").unwrap();
            assert!(is_readable(60, 0) && consumer.try_recv(&mut Vec::new()) == Ok(true));
        }
    });
}

#[cfg(all(feature = "tokio", feature = "futures-io"))]
#[test]
fn the_io_traits_carry_a_stream_to_its_shutdown() {
    use std::{future::poll_fn, pin::Pin};
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let ((mut producer, mut consumer), mut found) = (Ring::pair(4096).unwrap(), vec![0]);
    let writer = std::thread::spawn(move || {
        assert_eq!(
            block_on(poll_fn(|context| futures_io::AsyncWrite::poll_write(
                Pin::new(&mut producer),
                context,
                b"a"
            )))
            .unwrap(),
            1
        );
        block_on(producer.write_all(&pattern(300_000))).and(block_on(producer.shutdown())).unwrap();
        assert!(block_on(producer.write_all(b"late")).is_err());
        producer
    });
    block_on(poll_fn(|context| {
        futures_io::AsyncRead::poll_read(Pin::new(&mut consumer), context, &mut found)
    }))
    .unwrap();
    block_on(consumer.read_to_end(&mut found)).unwrap();
    assert!(found == [b"a", &pattern(300_000)[..]].concat() && writer.join().is_ok());
}
