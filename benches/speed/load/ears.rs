//! The listeners: each packet has to reach the right one, once, in order and unchanged.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::Delays;
use super::crowd::Crowd;
use super::frame::Frame;
use super::stamped::Reader;

/// What came of one spell of speech.
#[derive(Default)]
pub struct Tally {
    pub expected: u64,
    /// Packets that were changed, repeated, out of order or for another call.
    pub wrong: u64,
    /// From the talker's send to the listener's socket, for each packet that was delivered.
    pub delays: Delays,
    /// The longest that any listener waited between two packets.
    pub longest_gap: Duration,
    /// How many listeners did not get their talker's last packet.
    pub missed_the_end: usize,
    /// How far behind its schedule the load sent each packet.
    pub lateness: Delays,
}

impl Tally {
    pub fn delivered(&self) -> u64 {
        self.delays.count()
    }

    pub fn check_complete(&self) -> Result<()> {
        let (delivered, expected, wrong) = (self.delivered(), self.expected, self.wrong);
        ensure!(
            delivered == expected && wrong == 0,
            "{delivered} of {expected} packets arrived, and {wrong} wrong ones"
        );
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Heard {
    number: u32,
    at: Duration,
}

pub struct Ears<'a> {
    crowd: &'a Crowd,
    /// The numbers of the frames that have been sent in this spell.
    frames: Range<u32>,
    /// The last packet of each listener of each call.
    last: Vec<Option<Heard>>,
    reader: Reader,
    /// How many times a socket has been read.
    turns: usize,
    pub tally: Tally,
}

impl<'a> Ears<'a> {
    /// For the crowd's first `calls`, from this frame on.
    pub fn new(crowd: &'a Crowd, calls: usize, first_frame: u32) -> Self {
        let (frames, last) = (
            first_frame..first_frame,
            vec![None; calls * crowd.shape.listeners],
        );
        Self {
            crowd,
            frames,
            last,
            reader: Reader::new(),
            turns: 0,
            tally: Tally::default(),
        }
    }

    /// Each talker is about to send its next frame.
    pub fn expect_frame(&mut self) {
        self.frames.end += 1;
        self.tally.expected += self.last.len() as u64;
    }

    pub fn finish(self) -> Tally {
        let is_deaf =
            |last: &&Option<Heard>| last.is_none_or(|last| last.number + 1 != self.frames.end);
        Tally {
            missed_the_end: self.last.iter().filter(is_deaf).count(),
            ..self.tally
        }
    }

    /// Reads sockets in rotation, until each has been read this many times in all.
    pub fn catch_up(&mut self, rotations: f64) -> Result<()> {
        while (self.turns as f64) < rotations * self.sockets() as f64 {
            self.read_next()?;
        }
        Ok(())
    }

    /// Reads every socket, and says whether anything was there.
    pub fn read_all(&mut self) -> Result<bool> {
        (0..self.sockets()).try_fold(false, |any, _| Ok(self.read_next()? || any))
    }

    fn sockets(&self) -> usize {
        self.crowd.rows.len() * self.crowd.shape.listeners
    }

    fn read_next(&mut self) -> Result<bool> {
        let (rows, listeners) = (self.crowd.rows.len(), self.crowd.shape.listeners);
        let (row, seat) = (self.turns / listeners % rows, self.turns % listeners);
        self.turns += 1;
        let mut any = false;
        self.reader
            .drain(&self.crowd.rows[row].listeners[seat].media, |datagram| {
                any = true;
                let is_for_here = |frame: &Frame| {
                    frame.call as usize % rows == row && self.frames.contains(&frame.number)
                };
                let place = Frame::read(datagram.payload)
                    .filter(is_for_here)
                    .and_then(|frame| {
                        let last = self.last.get_mut(frame.call as usize * listeners + seat)?;
                        last.is_none_or(|last| last.number < frame.number)
                            .then_some((frame, last))
                    });
                let Some((frame, last)) = place else {
                    return self.tally.wrong += 1;
                };
                if let Some(earlier) = last.replace(Heard {
                    number: frame.number,
                    at: datagram.at,
                }) {
                    self.tally.longest_gap = self
                        .tally
                        .longest_gap
                        .max(datagram.at.saturating_sub(earlier.at));
                }
                self.tally
                    .delays
                    .record(datagram.at.saturating_sub(frame.sent));
            })?;
        Ok(any)
    }
}
