//! Modbus-TCP clients that each read 16 input registers, again as soon as the answer is in.

use std::{
    io::{Read, Write},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use mio::{Events, Interest, Poll, Token, net::TcpStream};

const ANSWER_LENGTH: usize = 9 + 2 * 16;

struct Client {
    stream: TcpStream,
    unit: u8,
}

impl Client {
    fn ask(&mut self) -> Result<()> {
        Ok(self.stream.write_all(&[0, 1, 0, 0, 0, 6, self.unit, 4, 0, 0, 0, 16])?)
    }
}

/// Prints the reads a second, and in all. It sleeps while no answer is in.
pub fn run(port: u16, count: usize, units: usize, seconds: f64) -> Result<()> {
    let (mut poll, mut events, mut clients) = (Poll::new()?, Events::with_capacity(count), Vec::new());
    for index in 0..count {
        let stream = std::net::TcpStream::connect(("127.0.0.1", port))?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        let mut stream = TcpStream::from_std(stream);
        poll.registry().register(&mut stream, Token(index), Interest::READABLE)?;
        clients.push(Client { stream, unit: (1 + index % units) as u8 });
    }
    let (began, mut reads, mut answer) = (Instant::now(), 0_u32, [0; 64]);
    clients.iter_mut().try_for_each(Client::ask)?;
    while began.elapsed().as_secs_f64() < seconds {
        poll.poll(&mut events, Some(Duration::from_secs(1)))?;
        for event in &events {
            let client = &mut clients[event.token().0];
            let length = client.stream.read(&mut answer)?;
            ensure!(length == ANSWER_LENGTH && answer[7] == 4, "a wrong answer: {:02x?}", &answer[..length]);
            reads += 1;
            client.ask()?;
        }
    }
    ensure!(reads > 0, "the server does not answer");
    println!("{} {reads}", f64::from(reads) / began.elapsed().as_secs_f64());
    Ok(())
}
