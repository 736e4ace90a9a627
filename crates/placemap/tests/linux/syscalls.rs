use crate::intercept::{self, exactly};
use crate::support::*;
use placemap::{Placeholder, Protection::*, Region, Ring, Section, View};

#[test]
fn each_usual_call_takes_one_system_call_or_none() {
    isolated(|| {
        let section = Section::new(BLOCK as u64).unwrap();
        // The first allocation finds a starting address, and the first commit reads the limit.
        let _first = Region::new(1).unwrap();
        if !intercept::start() {
            return;
        }
        for _ in 0..100 {
            let mut region = exactly(1, || Region::reserve(3 * page_size()).unwrap());
            exactly(1, || region.commit(page_size().., ReadWrite).unwrap());
            exactly(1, || region.protect(page_size()..=page_size(), ReadOnly).unwrap());
            exactly(0, || region.query(page_size()).unwrap());
            exactly(1, || region.decommit(..).unwrap());
            // The other call checks that the program has not closed the descriptor.
            let view = exactly(2, || section.view().map().unwrap());
            let whole = exactly(1, || Placeholder::reserve(2 * BLOCK).unwrap());
            let (low, high) = exactly(0, || whole.split_at(BLOCK).unwrap());
            let replaced = exactly(2, || section.view().replace(low).unwrap());
            let low = exactly(1, || replaced.into_placeholder().unwrap());
            let private = exactly(0, || Region::options().replace(high).unwrap());
            let high = exactly(1, || private.into_placeholder().unwrap());
            let whole = exactly(0, || low.coalesce(high).unwrap());
            exactly(1, || drop(view));
            exactly(1, || drop(region));
            exactly(1, || drop(whole));
        }
    });
}

#[test]
fn safe_copies_and_flowing_data_take_none() {
    isolated(|| {
        let view = View::options(&file_with(&[0; BLOCK])).protection(ReadWrite).map().unwrap();
        let (mut producer, mut consumer) = Ring::pair(page_size()).unwrap();
        let mut buffer = vec![0; 3 * page_size()];
        view.read_at(0, &mut [0]).unwrap();
        if !intercept::start() {
            return;
        }
        exactly(0, || {
            view.write_at(1, &buffer[..page_size()])
                .and_then(|()| view.read_at(9, &mut buffer))
                .unwrap()
        });
        for _ in 0..1000 {
            exactly(0, || producer.space(77).map(drop).map(|()| producer.publish(77)).unwrap());
            exactly(0, || consumer.data(77).map(drop).map(|()| consumer.consume(77)).unwrap());
        }
    });
}
