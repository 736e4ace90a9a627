//! Streams through a buffer of 256 KiB. Each message is handed over by itself, and checked.

use crate::plain::beside_child;
use crate::race::{Runner, race, report, seconds};
use placemap::Ring;
use ringbuf::traits::{Consumer as _, Producer as _, Split as _};
use std::hint::{black_box, spin_loop};
use std::io::{BufReader, Read, Write};
use std::os::{fd::FromRawFd, unix::net::UnixStream};
use vmcircbuffer::{NoMetadata, lockfree};

const CAPACITY: usize = 256 << 10;
const TURNS: usize = 31;
/// Level with a peer means within 5%.
const LEVEL: f64 = 0.95;

trait Sender: Send {
    fn send(&mut self, bytes: &[u8]);
}

trait Receiver {
    /// Shows the next `len` bytes to `look` as one slice, and then frees the first `used`.
    fn with<R>(&mut self, len: usize, used: usize, look: impl FnOnce(&[u8]) -> R) -> R;
}

impl Sender for placemap::ring::Producer {
    #[inline]
    fn send(&mut self, bytes: &[u8]) {
        self.space(bytes.len()).unwrap()[..bytes.len()].copy_from_slice(bytes);
        self.publish(bytes.len());
    }
}

impl Receiver for placemap::ring::Consumer {
    #[inline]
    fn with<R>(&mut self, len: usize, used: usize, look: impl FnOnce(&[u8]) -> R) -> R {
        let result = look(&self.data(len).unwrap()[..len]);
        if used > 0 {
            self.consume(used);
        }
        result
    }
}

/// An end of a ring that cannot wait by itself, and the pauses between its attempts.
struct Polling<T>(T, usize);

#[inline]
fn pause(count: usize) {
    (0..count).for_each(|_| spin_loop());
}

/// Copies only what crosses the end of the buffer.
#[inline]
fn joined<R>((first, rest): (&[u8], &[u8]), len: usize, look: impl FnOnce(&[u8]) -> R) -> R {
    match first.get(..len) {
        Some(whole) => look(whole),
        None => look(&[first, &rest[..len - first.len()]].concat()),
    }
}

impl Sender for Polling<rtrb::Producer<u8>> {
    #[inline]
    fn send(&mut self, bytes: &[u8]) {
        while self.0.push_entire_slice(bytes).is_err() {
            pause(self.1);
        }
    }
}

impl Receiver for Polling<rtrb::Consumer<u8>> {
    #[inline]
    fn with<R>(&mut self, len: usize, used: usize, look: impl FnOnce(&[u8]) -> R) -> R {
        loop {
            if let Ok(chunk) = self.0.read_chunk(len) {
                let result = joined(chunk.as_slices(), len, look);
                if used > 0 {
                    chunk.commit(used);
                }
                return result;
            }
            pause(self.1);
        }
    }
}

impl Sender for Polling<ringbuf::HeapProd<u8>> {
    #[inline]
    fn send(&mut self, bytes: &[u8]) {
        let mut sent = self.0.push_slice(bytes);
        while sent < bytes.len() {
            pause(self.1);
            sent += self.0.push_slice(&bytes[sent..]);
        }
    }
}

impl Receiver for Polling<ringbuf::HeapCons<u8>> {
    #[inline]
    fn with<R>(&mut self, len: usize, used: usize, look: impl FnOnce(&[u8]) -> R) -> R {
        loop {
            let slices = self.0.as_slices();
            if slices.0.len() + slices.1.len() >= len {
                let result = joined(slices, len, look);
                if used > 0 {
                    self.0.skip(used);
                }
                return result;
            }
            pause(self.1);
        }
    }
}

impl Sender for Polling<lockfree::Writer<u8, NoMetadata>> {
    #[inline]
    fn send(&mut self, bytes: &[u8]) {
        loop {
            if let Some(space) = self.0.slice().get_mut(..bytes.len()) {
                space.copy_from_slice(bytes);
                return self.0.produce(bytes.len(), &[]);
            }
            pause(self.1);
        }
    }
}

impl Receiver for Polling<lockfree::Reader<u8, NoMetadata>> {
    #[inline]
    fn with<R>(&mut self, len: usize, used: usize, look: impl FnOnce(&[u8]) -> R) -> R {
        loop {
            if let Some(data) = self.0.slice().get(..len) {
                let result = look(data);
                self.0.consume(used);
                return result;
            }
            pause(self.1);
        }
    }
}

fn send_messages<const LEN: usize>(count: usize, mut send: impl FnMut(&[u8; LEN])) {
    let messages = [[0; LEN], [1; LEN], [2; LEN], [3; LEN]];
    (0..count).for_each(|number| send(&black_box(&messages)[number % 4]));
}

fn receive_messages<const LEN: usize>(count: usize, mut receive: impl FnMut(&mut [u8; LEN])) {
    let mut message = [0; LEN];
    for number in 0..count {
        receive(&mut message);
        assert_eq!(black_box(&message)[LEN - 1], number as u8 % 4);
    }
}

/// What the two sides do.
trait Stream: Sync {
    fn produce(&self, count: usize, sender: &mut impl Sender);
    fn consume(&self, count: usize, receiver: &mut impl Receiver);
}

/// Messages that are copied in and out.
struct Messages<const LEN: usize>;

impl<const LEN: usize> Stream for Messages<LEN> {
    fn produce(&self, count: usize, sender: &mut impl Sender) {
        send_messages::<LEN>(count, |message| sender.send(message));
    }

    fn consume(&self, count: usize, receiver: &mut impl Receiver) {
        receive_messages::<LEN>(count, |message| {
            receiver.with(LEN, LEN, |bytes| message.copy_from_slice(bytes));
        });
    }
}

/// Records of 8 to 255 bytes, whose first and last bytes are their length. They are read in place.
struct Records([Vec<u8>; 256]);

impl Stream for Records {
    fn produce(&self, count: usize, sender: &mut impl Sender) {
        (0..count).for_each(|number| sender.send(&self.0[number % 256]));
    }

    fn consume(&self, count: usize, receiver: &mut impl Receiver) {
        for _ in 0..count {
            let len = receiver.with(1, 0, |head| usize::from(head[0]));
            assert_eq!(receiver.with(len, len, |record| usize::from(record[len - 1])), len);
        }
    }
}

/// Keeps an end out of the other end's cache lines.
#[repr(align(128))]
struct Apart<T>(T);

fn threaded<'a>(
    stream: &'a impl Stream,
    ends: (impl Sender + 'a, impl Receiver + 'a),
) -> Runner<'a> {
    let (mut sender, mut receiver) = (Apart(ends.0), Apart(ends.1));
    Box::new(move |count| {
        let (sender, receiver) = (&mut sender, &mut receiver);
        std::thread::scope(|scope| {
            scope.spawn(move || stream.produce(count, &mut sender.0));
            seconds(|| stream.consume(count, &mut receiver.0))
        })
    })
}

fn compare(job: &str, stream: &impl Stream, count: usize, rtrb_target: f64) {
    fn polling<S, R>((sender, receiver): (S, R), pauses: usize) -> (Polling<S>, Polling<R>) {
        (Polling(sender, pauses), Polling(receiver, pauses))
    }
    let mirrored = || {
        let writer = lockfree::Circular::with_capacity::<u8, NoMetadata>(CAPACITY, 1).unwrap();
        let reader = writer.add_reader().unwrap();
        (writer, reader)
    };
    let [ours, rtrb, patient, ringbuf, vmcircbuffer] = race(
        TURNS,
        count,
        [
            threaded(stream, Ring::pair(CAPACITY).unwrap()),
            threaded(stream, polling(rtrb::RingBuffer::<u8>::new(CAPACITY), 1)),
            threaded(stream, polling(rtrb::RingBuffer::<u8>::new(CAPACITY), 32)),
            threaded(stream, polling(ringbuf::HeapRb::<u8>::new(CAPACITY).split(), 1)),
            threaded(stream, polling(mirrored(), 1)),
        ],
    );
    report(job, ours, "rtrb", rtrb, rtrb_target);
    report(job, ours, "rtrb, backing off", patient, None);
    report(job, ours, "ringbuf", ringbuf, LEVEL);
    report(job, ours, "vmcircbuffer", vmcircbuffer, LEVEL);
}

pub fn between_threads() {
    let mut random = fastrand::Rng::with_seed(1);
    let records = [(); 256].map(|()| random.u8(8..)).map(|len| vec![len; len.into()]);
    compare("Ring, threads, 64 bytes", &Messages::<64>, 1_000_000, 1.5);
    compare("Ring, threads, 4,000 bytes", &Messages::<4000>, 100_000, LEVEL);
    compare("Ring, threads, records", &Records(records), 1_000_000, 1.5);
}

fn across<const LEN: usize>(job: &str, count: usize) {
    let ours = |count| {
        let ring = Ring::new(CAPACITY).unwrap();
        // SAFETY: each process touches the ring only through its own end.
        unsafe {
            beside_child(
                || Messages::<LEN>.produce(count, &mut ring.producer().unwrap().trust()),
                || {
                    seconds(|| {
                        Messages::<LEN>.consume(count, &mut ring.consumer().unwrap().trust())
                    })
                },
            )
        }
    };
    let shaq = |count| {
        let len = shaq::spsc::minimum_file_size::<[u8; LEN]>(CAPACITY / LEN.next_power_of_two());
        // SAFETY: the file is new, its queue has one end on each side, and both have one type.
        let (mut producer, mut consumer) = unsafe {
            let file = std::fs::File::from_raw_fd(libc::memfd_create(c"shaq".as_ptr(), 0));
            let producer = shaq::spsc::Producer::<[u8; LEN]>::create(&file, len).unwrap();
            (producer, shaq::spsc::Consumer::<[u8; LEN]>::join(&file).unwrap())
        };
        let send = |message: &[u8; LEN]| {
            while producer.try_write(*message).is_err() {
                spin_loop();
            }
        };
        let receive = |message: &mut [u8; LEN]| {
            *message = consumer.read_timeout(std::time::Duration::from_secs(60)).unwrap();
        };
        beside_child(|| send_messages(count, send), || seconds(|| receive_messages(count, receive)))
    };
    // It is so much slower that a tenth of the messages will do.
    let socket = |count: usize| {
        let (mut writer, reader) = UnixStream::pair().unwrap();
        let mut reader = BufReader::with_capacity(CAPACITY, reader);
        let receive = |message: &mut [u8; LEN]| reader.read_exact(message).unwrap();
        beside_child(
            || send_messages::<LEN>(count / 10, |message| writer.write_all(message).unwrap()),
            || 10.0 * seconds(|| receive_messages(count / 10, receive)),
        )
    };
    let [ours, shaq, socket] =
        race(TURNS, count, [Box::new(ours), Box::new(shaq), Box::new(socket)]);
    report(job, ours, "shaq", shaq, LEVEL);
    report(job, ours, "a Unix socket", socket, 15.0);
}

pub fn between_processes() {
    across::<64>("Ring, processes, 64 bytes", 1_000_000);
    across::<4000>("Ring, processes, 4,000 bytes", 100_000);
}
