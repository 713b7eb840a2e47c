//! Floor control for mission-critical push-to-talk (3GPP TS 24.380), with no sockets, no threads
//! and no clock.
//!
//! [`wire`] reads and writes the messages of clause 8. [`floor`] has the procedures of the floor
//! control server (clause 6.3) and of the non-controlling function (clause 6.5). Its
//! [`Call`](floor::Call) takes one input and the time, and says what to send and when to wake it.
//!
//! # Example
//!
//! Alice presses her button. The call marks her request with Track Info on its way to the
//! controller, and uses the Track Info of the answer to find her again.
//!
//! ```
//! use std::time::Instant;
//!
//! use mcptt_proto::floor::{Call, Command, Leg, Profile, Reference, Role, Settings, Step};
//! use mcptt_proto::wire::{Field, Kind, Message};
//!
//! // A real program draws the SSRC and every reference at random.
//! let (ssrc, own, alice, bob) = (0x5EED, Reference(1), Reference(2), Reference(3));
//! let mut step = Step::at(Instant::now());
//! let mut call = Call::new(Settings::default(), Role::NonControlling, ssrc, own, step.now);
//! call.apply(
//!     [
//!         Command::Join(alice, Profile::new("alice", "sip:alice@fire.example")),
//!         Command::Join(bob, Profile::new("bob", "sip:bob@fire.example")),
//!     ],
//!     &mut step,
//! );
//!
//! let request = Message::new(Kind::FloorRequest, 0xA11CE);
//! call.on_message(Leg::Participant(alice), request, &mut step)?;
//! let sent = step.messages.remove(0);
//! assert_eq!(sent.to, Leg::Controller);
//! let track_info = sent.message.track_info().unwrap();
//! assert_eq!(track_info.references, [2]);
//!
//! let granted = Message::new(Kind::FloorGranted, 0xC0DE).with(Field::TrackInfo(track_info));
//! call.on_message(Leg::Controller, granted, &mut step)?;
//! let told: Vec<_> = step.messages.iter().map(|sent| (sent.to, sent.message.kind())).collect();
//! assert_eq!(
//!     told,
//!     [
//!         (Leg::Participant(alice), Kind::FloorGranted),
//!         (Leg::Participant(bob), Kind::FloorTaken),
//!     ]
//! );
//!
//! // The owner of a call sleeps until this time, or until a packet comes.
//! assert!(call.status().deadline.is_some());
//! # Ok::<(), mcptt_proto::floor::Discard>(())
//! ```
//!
//! `examples/server.rs` is a whole floor control server on one UDP socket.

pub mod floor;
pub mod wire;
