// Package fence makes writes that no cache can miss, and has lease locks.
//
// PostgreSQL is the only authority. Redis holds, for each key of each domain, a fence: what is
// known of that key, against which cached entries are checked. Losing a fence costs a hit and
// never freshness.
//
// # A fence
//
//	version     the highest row version known to be committed
//	generation  changes whenever version order cannot be trusted; never reused
//	seen        the last version that the worker saw in the WAL, if known
//	deleted     the row is known to be gone; only the patrol reads it
//	pending     a writer's reservation: version, token, xid and deadline
//
// An entry carries a generation and a version for each source. It is valid while each fence
// exists, has nothing pending, has that generation and no higher version. Each shard and each
// domain has a floor, below which a fence counts as missing, so that a reset takes constant time.
//
// # States
//
//	missing      --a reader, before it loads-->  placeholder (a generation and a TTL)
//	placeholder  --a version is recorded------>  settled
//	any          --Reserve-------------------->  pending (every read goes to PostgreSQL)
//	pending      --its transaction has ended-->  settled
//
// A reservation is made before the row changes and outlasts the transaction. So there is no
// instant at which the new row is committed and an old entry valid, and strong reads of keys whose
// writers all reserve are linearizable, with the worker up or down (G1).
//
// # Who ends a reservation
//
// The writer, after COMMIT or a failure that is certain. The worker, when the WAL brings that
// transaction. The sweeper or the next writer, when a snapshot shows it to be over. A reader, who
// saw the reservation and then loaded the reserved version. Time alone never does: a writer can be
// slow for longer than any lease, and its COMMIT can land after its connection is gone.
//
// # Other writers
//
// The worker waits until a transaction is visible, then raises the fence to each changed row's
// version, or starts a new generation if the version did not rise. A reader takes the generation
// before it loads, so an old row is never stamped with a new generation. Every strong read that
// starts after the worker has applied a write sees it (G2); [Coordinator.Barrier] waits for that.
//
// # When Redis loses data
//
// A shard records the replication id that it was armed under. When that no longer matches, reads go
// to PostgreSQL until the fenced writers that were open have ended, since their reservations may be
// lost. Then the shard's floor is raised (G4). Any client does this; it needs no worker.
//
// docs/protocol.md has the formats and each step in full.
package fence
