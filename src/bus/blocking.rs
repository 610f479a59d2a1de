//! Closing a port without waiting for its transmitter.
//!
//! Linux's `close` waits up to 30 s (`closing_wait`) for a serial port's unsent bytes, and a USB adapter that
//! recovers meanwhile would send them late. A signal ends that wait, and the driver then drops them.

use std::time::Duration;

use nix::sys::{
    pthread::{pthread_kill, pthread_self},
    signal::Signal,
};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::oneshot,
    task::spawn_blocking,
    time::sleep,
};

/// Ignored by default, and used for nothing else.
const INTERRUPT: Signal = Signal::SIGURG;
const INTERRUPT_INTERVAL: Duration = Duration::from_millis(10);

/// Drops `value` on another thread, and interrupts that thread's system calls until it has finished.
pub fn drop_interrupted<T: Send + 'static>(value: T) -> impl Future<Output = ()> + Send {
    let (thread_sender, thread_receiver) = oneshot::channel();
    let (done_sender, mut done) = oneshot::channel::<oneshot::Sender<()>>();
    let dropping = spawn_blocking(move || {
        let _ = thread_sender.send(pthread_self());
        drop(value);
        // The thread must outlive each signal that is sent to it.
        let (release, released) = oneshot::channel();
        if done_sender.send(release).is_ok() {
            let _ = released.blocking_recv();
        }
    });
    async move {
        if let Ok(thread) = thread_receiver.await {
            loop {
                tokio::select! {
                    biased;
                    _ = &mut done => break,
                    () = sleep(INTERRUPT_INTERVAL) => {}
                }
                // Only a signal that has a handler interrupts a system call.
                let _handler = signal(SignalKind::from_raw(INTERRUPT as i32));
                let _ = pthread_kill(thread, INTERRUPT);
            }
        }
        let _ = dropping.await;
    }
}
