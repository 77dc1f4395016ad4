package decoder

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/fencepost-cdc/fencepost/internal/localenv"
	"github.com/fencepost-cdc/fencepost/internal/testenv"
	"github.com/fencepost-cdc/fencepost/internal/xact"
)

func TestMain(m *testing.M) { testenv.Main(m) }

type fixture struct {
	t         *testing.T
	url, slot string
	pool      *pgxpool.Pool
	start     xact.LSN
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// The publication's name needs quoting twice over on its way to the server.
const publication = `it's "ours"`

func newFixture(t *testing.T, schema string) *fixture {
	f := &fixture{t: t, url: testenv.Database(t), slot: testenv.Name(t)}
	f.pool = testenv.Pool(t, f.url)
	f.exec(schema)
	f.publish(Publication{Name: publication, Tables: []string{`"public"."t"`}})
	conn := f.connect(time.Minute)
	var err error
	f.start, _, err = conn.CreateSlot(t.Context(), f.slot)
	must(t, err)
	conn.Close()
	return f
}

func (f *fixture) exec(sql string) {
	f.t.Helper()
	testenv.Exec(f.t, f.pool, sql)
}

func (f *fixture) publish(p Publication) Published {
	got, err := p.Read(f.t.Context(), f.pool)
	must(f.t, err)
	for _, statement := range p.Statements(got) {
		f.exec(statement)
	}
	got, err = p.Read(f.t.Context(), f.pool)
	if must(f.t, err); len(p.Statements(got)) > 0 {
		f.t.Fatalf("still to do: %q", p.Statements(got))
	}
	return got
}

func (f *fixture) connect(timeout time.Duration) *Conn {
	conn, err := Connect(f.t.Context(), f.url+"&pool_max_conns=3&timezone=Asia/Tokyo", timeout)
	must(f.t, err)
	return conn
}

func (f *fixture) stream(timeout time.Duration) *Stream {
	testenv.Eventually(f.t, "the slot is free", func() bool { return f.readSlot().ActivePID == 0 })
	stream, err := f.connect(timeout).Stream(f.t.Context(), f.pool, f.slot, 0, publication)
	must(f.t, err)
	return stream
}

func (f *fixture) readSlot() Slot {
	slot, err := ReadSlot(f.t.Context(), f.pool, f.slot)
	must(f.t, err)
	return slot
}

// changes describes the next n changes, and returns the position after the last one's transaction.
func (f *fixture) changes(stream *Stream, n int) ([]string, xact.Position) {
	f.t.Helper()
	defer time.AfterFunc(time.Minute, stream.Interrupt).Stop()
	var got []string
	var last xact.Position
	for {
		m, err := stream.Next()
		must(f.t, err)
		switch m.Kind {
		case Progress:
		case Commit:
			if len(got) >= n {
				return got, m.At
			}
		default:
			if !last.Before(m.At) {
				f.t.Fatalf("position %s follows %s", m.At, last)
			}
			got, last = append(got, describe(m)), m.At
		}
	}
}

func describe(m *Message) string {
	switch m.Kind {
	case Logical:
		return fmt.Sprintf("message %s %s", m.Prefix, m.Content)
	case Truncate:
		return fmt.Sprint("truncate ", len(m.Truncated))
	case Commit:
		return "commit"
	}
	text := func(v Value) string {
		return map[State]string{Absent: "?", Null: "NULL", Unchanged: "same", Present: fmt.Sprintf("%.24s", v.Text)}[v.State]
	}
	words := []string{map[Kind]string{Insert: "insert", Update: "update", Delete: "delete"}[m.Kind]}
	for i, column := range m.Table.Columns {
		words = append(words, column+"="+text(m.Before(i))+">"+text(m.After(i)))
	}
	return strings.Join(words, " ")
}

func TestChanges(t *testing.T) {
	f := newFixture(t, `CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE t (id int PRIMARY KEY, big text, m mood);
		ALTER TABLE t ALTER big SET STORAGE EXTERNAL; CREATE TABLE other (id int)`)
	for _, sql := range []string{
		`INSERT INTO t VALUES (1, repeat('x', 100000), NULL)`,
		`BEGIN; INSERT INTO t VALUES (9); SELECT pg_logical_emit_message(false, 'p', 'never committed'); ROLLBACK`,
		`BEGIN; UPDATE t SET m = 'ok'; SAVEPOINT s; DELETE FROM t; ROLLBACK TO s; INSERT INTO other VALUES (1); COMMIT`,
		`UPDATE t SET id = 2`,
		`ALTER TABLE t DROP big, ADD at timestamptz; SET LOCAL TimeZone = 'America/Lima'; UPDATE t SET at = '2024-01-01 07:00'`,
		`DELETE FROM t; SELECT pg_logical_emit_message(true, 'p', 'hello')`,
		`TRUNCATE t`,
	} {
		f.exec(sql)
	}
	stream := f.stream(time.Minute)
	defer stream.Close()
	want := []string{
		"insert id=?>1 big=?>xxxxxxxxxxxxxxxxxxxxxxxx m=?>NULL",
		"update id=1>1 big=?>same m=?>ok",
		"update id=1>2 big=?>same m=?>ok",
		"update id=2>2 m=?>ok at=?>2024-01-01 12:00:00+00",
		"delete id=2>? m=?>? at=?>?",
		"message p hello",
		"truncate 1",
	}
	if got, _ := f.changes(stream, len(want)); !slices.Equal(got, want) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func TestOnlyWhatIsAcknowledgedIsConfirmed(t *testing.T) {
	f := newFixture(t, `CREATE TABLE t (id int PRIMARY KEY)`)
	f.exec(`COPY t FROM PROGRAM 'seq 3'`)
	f.exec(`INSERT INTO t VALUES (4)`)
	stream := f.stream(time.Minute)
	_, afterCopy := f.changes(stream, 3)
	f.changes(stream, 1)
	second := f.connect(time.Minute)
	if _, err := second.Stream(t.Context(), f.pool, f.slot, 0, publication); !errors.Is(err, ErrSlotBusy) {
		t.Errorf("a second consumer got %v", err)
	}
	second.Close()
	stream.Close()
	if got := f.readSlot().Confirmed; got != f.start {
		t.Fatalf("receiving moved the slot from %s to %s", f.start, got)
	}

	stream = f.stream(time.Minute)
	f.changes(stream, 4)
	stream.Ack(afterCopy.LSN)
	stream.Close()
	stream = f.stream(time.Minute)
	defer stream.Close()
	if got, _ := f.changes(stream, 1); !slices.Equal(got, []string{"insert id=?>4"}) {
		t.Errorf("after acknowledging the first transaction: %q", got)
	}
}

func TestAStalledConsumerIsNotDropped(t *testing.T) {
	f := newFixture(t, `CREATE TABLE t (id int PRIMARY KEY)`)
	const timeout = 3 * time.Second
	stream := f.stream(timeout)
	defer stream.Close()
	time.Sleep(timeout + time.Second) // the stall itself is what is tested
	f.exec(`INSERT INTO t VALUES (1)`)
	if got, _ := f.changes(stream, 1); len(got) != 1 {
		t.Errorf("got %q", got)
	}
}

func TestSilenceEndsAStreamOnlyOnceItsSenderIsGone(t *testing.T) {
	f := newFixture(t, `CREATE TABLE t (id int PRIMARY KEY)`)
	address, err := url.Parse(f.url)
	must(t, err)
	proxy := testenv.Proxy(t, address.Host)
	f.url = proxy.URL(f.url)
	stream := f.stream(time.Minute)
	defer stream.Close()
	// The sender stays silent until it has been looked for three times.
	looks, busy := 0, stream.socket.busy
	stream.socket.silence, stream.socket.busy = 20*time.Millisecond, func() bool {
		if looks++; looks == 3 {
			must(t, proxy.Restore())
		}
		return busy()
	}
	proxy.HoldReplies()
	f.exec(`INSERT INTO t VALUES (1)`)
	if got, _ := f.changes(stream, 1); len(got) != 1 || looks < 3 {
		t.Fatalf("got %q after %d looks", got, looks)
	}

	stream.socket.busy = busy
	proxy.Blackhole()
	f.exec(fmt.Sprintf(`SELECT pg_terminate_backend(%d)`, f.readSlot().ActivePID))
	defer time.AfterFunc(time.Minute, stream.Interrupt).Stop()
	for err == nil {
		_, err = stream.Next()
	}
	if errors.Is(err, ErrInterrupted) {
		t.Error("the stream went on waiting for a sender that is gone")
	}
}

func TestAUnixSocketIsNotPaced(t *testing.T) {
	server := testenv.Postgres(t, localenv.PostgresOptions{Settings: map[string]string{"unix_socket_directories": "."}, HBA: []string{"local all all trust"}})
	_, port, _ := strings.Cut(server.Addr(), ":")
	conn, err := Connect(t.Context(), "user=postgres dbname=postgres port="+port+" host="+server.Dir(), time.Minute)
	must(t, err)
	defer conn.Close()
	if conn.narrow(t.Context()) {
		t.Error("a pause would stop the server after a few hundred messages")
	}
}

func TestPublicationsAreMendedButOthersTablesKept(t *testing.T) {
	f := newFixture(t, `CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE "Odd ""one" (id int PRIMARY KEY) PARTITION BY HASH (id);
		CREATE PUBLICATION theirs FOR TABLE t WITH (publish = 'insert')`)
	const odd, plain = `"public"."Odd ""one"`, `"public"."t"`
	if got := f.publish(Publication{Name: publication, Tables: []string{odd}}); !got.Covers(odd) || got.Covers(plain) {
		t.Errorf("ours: %+v", got)
	}
	if got := f.publish(Publication{Name: "theirs", Tables: []string{odd}}); !got.Covers(odd) || !got.Covers(plain) {
		t.Errorf("theirs: %+v", got)
	}
}

func TestEndangered(t *testing.T) {
	for slot, want := range map[Slot]bool{
		{Retained: 5 << 20, Headroom: new(int64(1 << 20))}: true, {Retained: 5 << 30, Lag: 5 << 30, Headroom: new(int64(6 << 30))}: false,
		{Retained: 2 << 30}: true, {Retained: 1 << 20, Lag: 1 << 20}: false,
	} {
		if slot.Endangered() != want {
			t.Errorf("%+v: want %t", slot, want)
		}
	}
}

func TestWouldBeSynchronous(t *testing.T) {
	for names, want := range map[string]bool{
		"": false, "s1": false, "fencepost_standby": false, "*": true, `ANY 1 (s1, "*")`: true, "FIRST 2(a,FencePost)": true,
	} {
		if WouldBeSynchronous(names) != want {
			t.Errorf("%q: want %t", names, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	relation := []byte("R\x00\x00\x00\x01public\x00t\x00d\x00\x01\x01id\x00\x00\x00\x00\x17\xff\xff\xff\xff")
	f.Add([]byte("U\x00\x00\x00\x01K\x00\x01t\x00\x00\x00\x011N\x00\x02nu"))
	f.Add([]byte("A\x00\x00\x00\x01\x00\x00\x00\x01"))
	f.Add([]byte("T\xff\xff\xff\xff\x00"))
	f.Add([]byte("M\x01\x00\x00\x00\x00\x00\x00\x00\x00p\x00\x7f\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		p := parser{tables: map[uint32]*Table{}, inTx: true}
		if _, err := p.parse(relation); err != nil {
			t.Fatal(err)
		}
		yields, err := p.parse(data)
		if yields && (err != nil || describe(&p.msg) == "") {
			t.Fatalf("%q yielded a message and %v", data, err)
		}
		if len(data) > 0 && strings.ContainsRune("AOY", rune(data[0])) && (yields || err != nil) {
			t.Fatalf("the harmless message %q was not skipped: %v", data, err)
		}
	})
}
