//! Messages between two processes, each under tokio. Timeouts cancel the receiver, and lose nothing.
#![forbid(unsafe_code)]

use placemap::Ring;
use std::{env, error::Error, process::Command, time::Duration};
use tokio::time::{sleep, timeout};

const MESSAGES: u32 = 20_000;

async fn send(name: &str) -> Result<(), Box<dyn Error>> {
    let mut producer = Ring::open(name)?.producer()?;
    for number in 0..MESSAGES {
        producer.send_async(format!("message {number}").as_bytes()).await?;
        if number % 5000 == 0 {
            sleep(Duration::from_millis(20)).await;
        }
    }
    Ok(())
}

async fn receive() -> Result<(), Box<dyn Error>> {
    let name = format!("async-ring-{}", std::process::id());
    let mut consumer = Ring::create(&name, 1 << 16)?.consumer()?;
    let mut child = Command::new(env::current_exe()?).env("ASYNC_RING_NAME", &name).spawn()?;
    let (mut message, mut count) = (Vec::new(), 0);
    loop {
        match timeout(Duration::from_millis(2), consumer.recv_async(&mut message)).await {
            Err(_) => assert!(child.try_wait()?.is_none_or(|status| status.success())),
            Ok(Ok(false)) => break,
            Ok(received) => {
                assert!(received? && message == format!("message {count}").as_bytes());
                count += 1;
            }
        }
    }
    assert!(count == MESSAGES && child.wait()?.success());
    println!("{count} messages arrived in order");
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
    match env::var("ASYNC_RING_NAME") {
        Ok(name) => runtime.block_on(send(&name)),
        Err(_) => runtime.block_on(receive()),
    }
}
