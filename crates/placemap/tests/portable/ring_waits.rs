//! Every mix of ways to wait on one end of a ring.
//!
//! The model: a task whose poll was pending is owed a wake, and so is the descriptor once a call has
//! given `WouldBlock`. No later call cancels either, and the peer's next act pays both.

use crate::messages::{Signal, block_on};
use crate::support::*;
use placemap::ring::{Consumer, Producer, Untrusted};
use placemap::{ErrorKind, Result, Ring};
use std::sync::{Arc, mpsc};
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Try,
    Poll,
    TimeOut,
}

/// Each sequence of up to three ways.
fn mixes() -> impl Iterator<Item = Vec<Way>> {
    let way =
        |code: usize, place| [Way::Try, Way::Poll, Way::TimeOut][code / 3_usize.pow(place) % 3];
    let of_length = move |len| {
        (0..3_usize.pow(len)).map(move |code| Vec::from_iter((0..len).map(|at| way(code, at))))
    };
    (1..=3).flat_map(of_length)
}

/// The descriptor of an end, where the system has those.
struct Bell(#[cfg(target_os = "linux")] std::os::fd::OwnedFd);

impl Bell {
    #[cfg(target_os = "linux")]
    fn rings(&self) -> bool {
        use rustix::event::{PollFd, PollFlags, poll};
        let limit = PATIENCE.try_into().unwrap();
        poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&limit)) == Ok(1)
    }

    #[cfg(windows)]
    fn rings(&self) -> bool {
        true
    }
}

/// An end that has to wait.
trait Waiting {
    fn bell(&mut self) -> Bell;
    fn attempt(&mut self) -> Result<()>;
    fn is_pending(&mut self, waker: &Waker) -> bool;
    fn block(&mut self, limit: Duration) -> Result<()>;
}

macro_rules! waiting {
    ($end:ident, $try:ident, $block:ident, $argument:expr) => {
        impl Waiting for $end<Untrusted> {
            fn bell(&mut self) -> Bell {
                Bell(
                    #[cfg(target_os = "linux")]
                    self.descriptor().unwrap().try_clone_to_owned().unwrap(),
                )
            }

            fn attempt(&mut self) -> Result<()> {
                self.$try($argument).map(drop)
            }

            fn is_pending(&mut self, waker: &Waker) -> bool {
                self.poll_ready(&mut Context::from_waker(waker), 1).is_pending()
            }

            fn block(&mut self, limit: Duration) -> Result<()> {
                self.set_timeout(Some(limit));
                self.$block($argument).map(drop)
            }
        }
    };
}
waiting!(Consumer, try_recv, recv, &mut Vec::new());
waiting!(Producer, try_send, send, b"");

fn fill(mut producer: Producer<Untrusted>) -> Producer<Untrusted> {
    producer.try_write(&vec![0; producer.capacity()]).unwrap();
    producer
}

/// `act` is the peer's. With `amid` it comes during one more blocking call.
fn check(end: &mut dyn Waiting, mix: &[Way], amid: bool, act: impl FnOnce() + Send) {
    let ((sender, woken), bell) = (mpsc::channel(), end.bell());
    let waker = Waker::from(Arc::new(Signal(sender)));
    for way in mix {
        match way {
            Way::Try => assert_eq!(kind(end.attempt()), ErrorKind::WouldBlock),
            Way::Poll => assert!(end.is_pending(&waker)),
            Way::TimeOut => assert_eq!(kind(end.block(PATIENCE / 10_000)), ErrorKind::TimedOut),
        }
    }
    std::thread::scope(|scope| {
        scope.spawn(|| {
            std::thread::sleep(Duration::from_millis(if amid { 3 } else { 0 }));
            act();
        });
        let timed_out =
            amid && end.block(PATIENCE).is_err_and(|it| it.kind() == ErrorKind::TimedOut);
        assert!(!timed_out, "the blocking call after {mix:?}");
    });
    assert!(bell.rings(), "the descriptor after {mix:?}");
    assert!(
        !mix.contains(&Way::Poll) || woken.recv_timeout(PATIENCE).is_ok(),
        "the task after {mix:?}"
    );
}

#[test]
fn no_mix_of_waits_loses_a_wake() {
    for (mix, amid) in mixes().flat_map(|mix| [(mix.clone(), false), (mix, true)]) {
        let ends =
            || Ring::new(4096).map(|it| (it.producer().unwrap(), it.consumer().unwrap())).unwrap();
        let (mut producer, mut consumer) = ends();
        check(&mut consumer, &mix, amid, || producer.send(b"news").unwrap());
        check(&mut fill(producer_of(&mut consumer)), &mix, amid, || {
            consumer.try_read(&mut [0; 100]).unwrap();
        });
        let (producer, mut consumer) = ends();
        check(&mut consumer, &mix, amid, || drop(producer));
    }
}

/// Puts a new ring's consumer in the place of `consumer`, and gives its producer.
fn producer_of(consumer: &mut Consumer<Untrusted>) -> Producer<Untrusted> {
    let ring = Ring::new(4096).unwrap();
    *consumer = ring.consumer().unwrap();
    ring.producer().unwrap()
}

#[test]
fn each_way_of_waiting_or_polling_learns_that_the_peer_was_killed() {
    if let Some(name) = role() {
        let (one, other) = (Ring::open(&name).unwrap(), Ring::open(&(name + "2")).unwrap());
        let _ends = (one.producer().unwrap(), other.consumer().unwrap());
        tell("joined");
        listen();
    }
    type Call = fn(&mut Consumer<Untrusted>, &mut Producer<Untrusted>) -> [Result<()>; 2];
    let calls: [Call; 5] = [
        |consumer, producer| [consumer.attempt(), producer.attempt()],
        |consumer, producer| [consumer.block(Duration::ZERO), producer.block(Duration::ZERO)],
        |consumer, producer| [consumer.available().map(drop), producer.available().map(drop)],
        |consumer, producer| {
            [block_on(consumer.ready(0)), block_on(producer.ready(0))].map(|it| it.map(drop))
        },
        |consumer, producer| {
            [block_on(consumer.ready(1)), block_on(producer.ready(1))].map(|it| it.map(drop))
        },
    ];
    for (number, call) in calls.into_iter().enumerate() {
        let name = format!("{}-{number}", unique_name());
        let mut consumer = Ring::create(&name, 4096).unwrap().consumer().unwrap();
        let mut producer =
            fill(Ring::create(&(name.clone() + "2"), 4096).unwrap().producer().unwrap());
        let mut child = Helper::start(&name);
        child.hear();
        check(&mut consumer, &[Way::Try, Way::Poll, Way::TimeOut], false, || drop(child));
        let began = Instant::now();
        while call(&mut consumer, &mut producer).map(code) != [1067; 2] {
            assert!(began.elapsed() < PATIENCE, "call {number} never learns");
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

#[test]
fn a_task_yields_while_messages_keep_coming() {
    let ((mut producer, mut consumer), (sender, woken)) =
        (Ring::pair(1 << 16).unwrap(), mpsc::channel());
    let waker = Waker::from(Arc::new(Signal(sender)));
    let (context, mut message) = (&mut Context::from_waker(&waker), Vec::new());
    let mut sending = Box::pin(async {
        for number in 0..1000_u32 {
            producer.send_async(&number.to_le_bytes()).await.unwrap();
        }
    });
    let mut receiving = Box::pin(async {
        for number in 0..1000_u32 {
            assert!(
                consumer.recv_async(&mut message).await.unwrap() && message == number.to_le_bytes()
            );
        }
    });
    let tasks: [std::pin::Pin<&mut dyn Future<Output = ()>>; 2] =
        [sending.as_mut(), receiving.as_mut()];
    for mut task in tasks {
        let yields =
            std::iter::repeat_with(|| task.as_mut().poll(context)).take_while(|it| it.is_pending());
        assert!((3..100).contains(&yields.map(|_| woken.try_recv().unwrap()).count()));
    }
}

/// Polls once for a byte, and takes it.
fn takes_a_byte(consumer: &mut Consumer) -> bool {
    let is_ready = consumer.poll_ready(&mut Context::from_waker(Waker::noop()), 1).is_ready();
    is_ready && consumer.try_read(&mut [0]) == Ok(1)
}

fn full_ring() -> (Producer, Consumer) {
    let (mut producer, consumer) = Ring::pair(1 << 16).unwrap();
    producer.try_write(&[0; 1 << 16]).unwrap();
    (producer, consumer)
}

#[test]
fn a_task_that_takes_from_whichever_ring_is_ready_yields_too() {
    // Some combinators poll a future that has woken itself once more, before they yield.
    for polls in [1, 2] {
        let mut rings = [Ring::pair(4096).unwrap(), full_ring(), full_ring(), full_ring()];
        let mut total = 0;
        for _ in 0..40 {
            let mut takes =
                || (0..polls).any(|_| rings.iter_mut().any(|it| takes_a_byte(&mut it.1)));
            let streak = (0..1000).take_while(|_| takes()).count();
            assert!(streak < 140);
            total += streak;
        }
        assert!(total > 1000);
    }
}

#[test]
fn busy_tasks_on_one_thread_share_it() {
    let (mut rings, mut counts) = ([(); 3].map(|()| full_ring()), [0; 3]);
    for _ in 0..200 {
        for ((_, consumer), count) in rings.iter_mut().zip(&mut counts) {
            *count += (0..1000).take_while(|_| takes_a_byte(consumer)).count();
        }
    }
    assert!(counts.iter().all(|count| (1000..26_000).contains(count)), "{counts:?}");
}

#[test]
fn a_task_that_needs_many_rings_at_once_gets_them_beside_a_busy_one() {
    let (mut busy, mut rings) = (full_ring(), [(); 20].map(|()| Ring::pair(4096).unwrap()));
    let context = &mut Context::from_waker(Waker::noop());
    assert!((0..100).any(|_| {
        while takes_a_byte(&mut busy.1) {}
        rings.iter_mut().all(|(producer, _)| producer.poll_ready(context, 1).is_ready())
    }));
}

#[test]
fn a_flush_fails_once_a_killed_consumer_has_left_bytes_unread() {
    use std::io::Write;
    if let Some(name) = role() {
        let _consumer = Ring::open(&name).unwrap().consumer().unwrap();
        tell("joined");
        listen();
    }
    let name = unique_name();
    let mut producer = Ring::create(&name, 4096).unwrap().producer().unwrap();
    Helper::start(&name).hear();
    std::thread::sleep(Duration::from_millis(200));
    producer.flush().unwrap();
    producer.write_all(b"lost").unwrap();
    let began = Instant::now();
    while producer.flush().is_ok() && began.elapsed() < PATIENCE {
        std::thread::sleep(Duration::from_millis(5));
    }
    assert_eq!(
        producer.flush().unwrap_err().kind(),
        std::io::Error::from(placemap::Error::from(ErrorKind::PeerDied)).kind()
    );
    #[cfg(feature = "tokio")]
    assert!(block_on(tokio::io::AsyncWriteExt::shutdown(&mut producer)).is_err());
}

#[test]
fn a_poll_for_more_than_a_killed_peer_has_left_ends() {
    if let Some(name) = role() {
        let mut producer = Ring::open(&name).unwrap().producer().unwrap();
        tell(producer.try_write(b"left").unwrap());
        listen();
    }
    let (name, mut found) = (unique_name(), [0; 8]);
    let mut consumer = Ring::create(&name, 4096).unwrap().consumer().unwrap();
    Helper::start(&name).hear();
    let began = Instant::now();
    while consumer.available() == Ok(4) && began.elapsed() < PATIENCE {
        std::thread::sleep(Duration::from_millis(5));
    }
    assert_eq!(kind(consumer.available()), ErrorKind::PeerDied);
    assert_eq!(consumer.try_read(&mut found), Ok(4));
}

/// The peer is in another logon session, so only its events under `Global\` are seen here. It is
/// another user's too, and has made one that this process may not open.
#[cfg(windows)]
#[test]
fn a_peer_whose_event_is_denied_is_not_taken_for_dead() {
    use windows_sys::Win32::Security::*;
    use windows_sys::Win32::System::Threading::CreateEventW;
    const KEY: usize = 16;
    const CONSUMER_STATE: usize = 28;
    let ring = Ring::new(4096).unwrap();
    let header = ring.section().view().map().unwrap();
    let key: u64 = header.load(KEY).unwrap();
    // SAFETY: the structures are locals that the calls fill, and the names are terminated.
    unsafe {
        let (mut nobody, mut descriptor): (ACL, SECURITY_DESCRIPTOR) = std::mem::zeroed();
        let descriptor = (&raw mut descriptor).cast();
        InitializeAcl(&mut nobody, size_of::<ACL>() as u32, ACL_REVISION);
        InitializeSecurityDescriptor(descriptor, 1);
        SetSecurityDescriptorDacl(descriptor, 1, &nobody, 0);
        let attributes = SECURITY_ATTRIBUTES {
            nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
            lpSecurityDescriptor: descriptor,
            bInheritHandle: 0,
        };
        for role in ["presence-true", "bell-false", "bell-true"] {
            let name = Vec::from_iter(format!("Global\\placemap-{key:x}-{role}\0").encode_utf16());
            assert!(!CreateEventW(&attributes, 0, 0, name.as_ptr()).is_null());
        }
    }
    header.store(CONSUMER_STATE, 1_u32).unwrap();
    let mut producer = fill(ring.producer().unwrap());
    producer.set_timeout(Some(Duration::from_millis(300)));
    assert_eq!(kind(producer.send(b"x")), ErrorKind::TimedOut);
}
