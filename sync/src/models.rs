//! Every interleaving of a few threads, and every value that a relaxed load may give.

use loom::sync::Notify;
use loom::thread::spawn;
use std::sync::Arc;

use crate::{Bloom, Inbox, Locked, Post, Stamps, before_checks};

const KEY: u64 = 0x0123_4567_89ab_cdef;

fn silent<const N: usize>() -> Arc<[Inbox<&'static str>; N]> {
    Arc::new(std::array::from_fn(|_| Inbox::new(|| ())))
}

fn post_to_all(inboxes: &[Inbox<&'static str>], message: &'static str, under_locks: impl Fn()) {
    let post = Post::lock(inboxes, |_| true);
    under_locks();
    post.deliver(usize::MAX, |_, inbox| inbox.extend([message]));
}

fn collect<M>(inbox: &Inbox<M>, has_run_all: bool) -> Vec<M> {
    let mut messages = Vec::new();
    inbox.lock().collect(&mut messages, has_run_all);
    messages
}

#[test]
fn posts_arrive_in_one_order_and_none_is_seen_before_it_is_everywhere() {
    loom::model(|| {
        let inboxes = silent::<2>();
        let posters = ["a", "b"].map(|name| {
            let inboxes = inboxes.clone();
            spawn(move || post_to_all(&*inboxes, name, || ()))
        });
        let [mut first, mut second] = [0, 1].map(|number| collect(&inboxes[number], true));
        assert!(second.starts_with(&first));
        posters.into_iter().for_each(|poster| poster.join().unwrap());
        first.extend(collect(&inboxes[0], true));
        second.extend(collect(&inboxes[1], true));
        assert!(first.len() == 2 && first == second);
    });
}

/// loom reports a deadlock if the owner sleeps on mail.
#[test]
fn no_wake_up_is_lost() {
    loom::model(|| {
        let bell = Arc::new(Notify::new());
        let button = bell.clone();
        let inboxes = Arc::new([Inbox::new(move || button.notify())]);
        let (for_send, for_post) = (inboxes.clone(), inboxes.clone());
        spawn(move || for_send[0].send(["sent"]));
        spawn(move || post_to_all(&*for_post, "posted", || ()));
        let mut received = 0;
        while received < 2 {
            bell.wait();
            // As a core does: a first look that leaves it awake if there was mail, then a last one.
            let mut look = |first: fn(&mut Locked<'_, _>) -> bool| {
                let (mut locked, mut messages) = (inboxes[0].lock(), Vec::new());
                let result = first(&mut locked);
                locked.collect(&mut messages, true);
                received += messages.len();
                result
            };
            if look(|inbox| inbox.sleep_unless_mail()) {
                look(|inbox| {
                    inbox.fall_asleep();
                    false
                });
            }
        }
    });
}

#[test]
fn a_copy_that_was_asked_for_before_a_write_does_not_outlive_it() {
    for revoke in [|stamps: &Stamps| stamps.revoke(KEY), Stamps::revoke_all] {
        loom::model(move || {
            let (inboxes, stamps) = (silent::<1>(), Arc::new(Stamps::new(1)));
            let (writer_inboxes, writer_stamps) = (inboxes.clone(), stamps.clone());
            spawn(move || post_to_all(&*writer_inboxes, "write", || revoke(&writer_stamps)));
            // The owner evicts another watched key of the slot, which clears the slot's bits.
            let owner_stamps = stamps.clone();
            stamps.watch(KEY + 1);
            spawn(move || owner_stamps.revoke(KEY + 1));
            let stamp = stamps.watch(KEY);
            post_to_all(&*inboxes, "copy", || ());
            if collect(&inboxes[0], true) == ["copy", "write"] {
                assert!(!stamps.holds(KEY, stamp));
            }
        });
    }
}

#[test]
fn a_write_to_a_key_that_nobody_watches_leaves_its_neighbours_copies() {
    loom::model(|| {
        let stamps = Arc::new(Stamps::new(1));
        let writer_stamps = stamps.clone();
        let writer = spawn(move || writer_stamps.revoke(KEY + 1));
        let stamp = stamps.watch(KEY);
        writer.join().unwrap();
        assert!(stamps.holds(KEY, stamp));
    });
}

#[test]
fn two_batches_that_each_read_a_copy_of_what_the_other_writes_do_not_both_pass() {
    loom::model(|| {
        let (inboxes, stamps) = (silent::<2>(), Arc::new([Stamps::new(1), Stamps::new(1)]));
        let batches = [(0, 1), (1, 0)].map(|(written, read)| {
            let (inboxes, stamps, stamp) =
                (inboxes.clone(), stamps.clone(), stamps[read].watch(KEY));
            move || {
                let _post = Post::lock(&*inboxes, |number| number == written);
                stamps[written].revoke(KEY);
                before_checks();
                stamps[read].holds(KEY, stamp)
            }
        });
        assert_ne!(batches.map(spawn).map(|batch| batch.join().unwrap()), [true, true]);
    });
}

#[test]
fn the_filter_never_denies_a_key_whose_write_was_posted() {
    for is_replaced in [false, true] {
        loom::model(move || {
            let (inboxes, filter) = (silent::<1>(), Arc::new(Bloom::new(64)));
            assert!(filter.denies(KEY));
            inboxes[0].lock().announce(&[KEY]);
            let (owner_inboxes, owner_filter) = (inboxes.clone(), filter.clone());
            spawn(move || {
                collect(&owner_inboxes[0], true);
                // The write waits for a claim.
                collect(&owner_inboxes[0], false);
                if is_replaced {
                    owner_filter.retire();
                } else {
                    owner_filter.add(KEY);
                }
                collect(&owner_inboxes[0], true);
            });
            let other_inboxes = inboxes.clone();
            spawn(move || other_inboxes[0].lock().announce(&[KEY + 1]));
            assert!(inboxes[0].may_have_write(KEY) || !filter.denies(KEY));
        });
    }
}
