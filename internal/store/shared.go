package store

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/keys"
)

// trustFor is how long a connection's replication id is believed without asking again.
// A restart or failover breaks the connection; this covers a proxy or REPLICAOF that does not.
const trustFor = 100 * time.Millisecond

// sharedReads lets concurrent readers share one MGET. A reader only ever joins a round that
// has not been sent, so what it learns is never older than its own start.
type sharedReads struct {
	store *Store

	mu     sync.Mutex
	idle   *sync.Cond
	busy   bool
	closed bool
	next   *round

	// The rest belongs to whoever set busy.
	// client is nil on a Cluster, whose nodes can change roles under open connections.
	client     *redis.Client
	conn       *redis.Conn
	replID     string
	verifiedAt time.Time
	lastSize   int
}

func newSharedReads(s *Store) *sharedReads {
	shared := &sharedReads{store: s}
	shared.idle = sync.NewCond(&shared.mu)
	if client, ok := s.rdb.(*redis.Client); ok {
		shared.client = client.WithTimeout(s.timeout)
	}
	return shared
}

// Read fills out with the fences of refs, as they were at some moment during the call.
// It fails with ErrUnarmed if a shard may have lost data.
func (s *Store) Read(ctx context.Context, refs []keys.Ref, out []Reading) error {
	sh := s.shared
	sh.mu.Lock()
	if sh.closed {
		sh.mu.Unlock()
		return Classify(redis.ErrClosed)
	}
	if !sh.busy {
		// A lone reader makes the trip itself: handing it to a goroutine would cost more than the MGET.
		sh.busy = true
		sh.mu.Unlock()
		r := newRound(len(refs))
		r.add(refs)
		r.err = sh.send(r)
		if next := sh.takeNext(); next != nil {
			go sh.serve(next)
		}
		return r.readings(0, out)
	}
	if sh.next == nil {
		sh.next = newRound(max(sh.lastSize, len(refs)))
		sh.next.done = make(chan struct{})
	}
	r := sh.next
	first := r.add(refs)
	sh.mu.Unlock()

	select {
	case <-r.done:
		return r.readings(first, out)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// takeNext hands over the waiting round, or gives up the connection if there is none.
func (sh *sharedReads) takeNext() *round {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	r := sh.next
	if r == nil {
		sh.busy = false
		sh.idle.Broadcast()
		return nil
	}
	sh.next, sh.lastSize = nil, min(len(r.refs), readChunk)
	return r
}

func (sh *sharedReads) serve(r *round) {
	for ; r != nil; r = sh.takeNext() {
		r.err = sh.send(r)
		close(r.done)
		// The readers just woken are about to read again. Letting them run first halves the round trips.
		runtime.Gosched()
	}
}

func (sh *sharedReads) send(r *round) error {
	if sh.client == nil {
		return sh.store.readByScript(context.Background(), r)
	}
	reused := sh.conn != nil
	err := sh.sendOnConn(r)
	if reused && errors.Is(err, ErrUnavailable) {
		// The server may only have closed an idle connection.
		err = sh.sendOnConn(r)
	}
	return err
}

// sendOnConn uses one connection that go-redis never replaces, so that it is known who answers.
func (sh *sharedReads) sendOnConn(r *round) (err error) {
	if sh.conn != nil && time.Since(sh.verifiedAt) < trustFor {
		if err = sh.mget(r); err != nil {
			_ = sh.conn.Close()
			sh.conn = nil
		}
		return err
	}
	conn, started := sh.conn, time.Now()
	if conn == nil {
		conn = sh.client.Conn()
	}
	calls, finished := sh.store.scriptCalls(r), make(chan struct{})
	replies, err := Bounded(context.Background(), sh.store.timeout, func(ctx context.Context) ([][]string, error) {
		defer close(finished)
		return evaluate(ctx, conn, readScript, calls)
	})
	if err != nil {
		sh.conn = nil
		go func() {
			<-finished
			_ = conn.Close()
		}()
		return err
	}
	sh.store.takeReplies(r, calls, replies)
	sh.conn, sh.replID, sh.verifiedAt = conn, replies[0][0], started
	return nil
}

func (sh *sharedReads) mget(r *round) error {
	s := sh.store
	args := make([]any, 1, 1+2*len(r.scopes)+len(r.refs))
	args[0] = "mget"
	for _, sc := range r.scopes {
		args = append(args, s.Record(sc.shard), s.Domain(sc.shard, sc.name))
	}
	for i := range r.refs {
		args = append(args, &r.refs[i].Name)
	}
	ctx := context.Background()
	cmd := redis.NewStringSliceCmd(ctx, args...)
	if err := sh.conn.Process(ctx, cmd); err != nil {
		return Classify(err)
	}
	values := cmd.Val()
	for i := range r.scopes {
		sc := &r.scopes[i]
		if sc.observe(sh.replID, values[2*i], values[2*i+1], s.Shards(), true); sc.distrust != nil {
			sh.verifiedAt = time.Time{}
		}
	}
	r.raw = values[2*len(r.scopes):]
	return nil
}

func (sh *sharedReads) close() {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	sh.closed = true
	for sh.busy {
		sh.idle.Wait()
	}
	if sh.conn != nil {
		_ = sh.conn.Close()
		sh.conn = nil
	}
}
