package keys

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestJoinEscapesOnlyPercentAndColon(t *testing.T) {
	if got, want := Join("a:b", "100%", "", "*{é}"), "a%3Ab:100%25::*{é}"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func FuzzJoinSplit(f *testing.F) {
	f.Add("a:b", "%3A")
	f.Add("", "%")
	f.Add("%25", "%#")
	f.Fuzz(func(t *testing.T, a, b string) {
		if got, err := Split(Join(a, b)); err != nil || !slices.Equal(got, []string{a, b}) {
			t.Fatalf("Split(Join(%q, %q)) = %q, %v", a, b, got, err)
		}
		if parts, err := Split(a); err == nil && Join(parts...) != a {
			t.Fatalf("Split accepted %q, which Join does not write", a)
		}
	})
}

// These names are a contract with programs in other languages.
func TestLayoutNames(t *testing.T) {
	l := NewLayout("app", 16)
	// CRC-32 of "room:7" is 0x521429a5 by zlib.
	ref := l.Ref("room", "7")
	for got, want := range map[string]string{
		ref.Name: "app:{5}:fence:room:7", l.Invalidations(3): "app:{3}:invalidations", l.Events(0): "app:{0}:events",
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestLongNamesEndInAHash(t *testing.T) {
	l := NewLayout("fencepost", 1)
	room := MaxName - len(l.Fences(0, "d"))
	whole, a, b := l.Ref("d", strings.Repeat("x", room)), l.Ref("d", strings.Repeat("x", room)+"a"), l.Ref("d", strings.Repeat("x", room)+"b")
	if Hashed(whole.Name) || !strings.HasSuffix(whole.Name, whole.Key) {
		t.Error("a name of exactly the limit was shortened")
	}
	if len(a.Name) != MaxName || !Hashed(a.Name) || a.Name == b.Name {
		t.Errorf("long names must be distinct and %d bytes: %q, %q", MaxName, a.Name, b.Name)
	}
}

func TestParts(t *testing.T) {
	type id int16
	type pair struct {
		Room id
		User *string
	}
	user := "ann"
	parts, err := Parts(pair{7, &user}, true, 1.5, []byte{0, 255}, [16]byte{15: 1})
	want := []string{"7", "ann", "true", "1.5", `\x00ff`, "00000000-0000-0000-0000-000000000001"}
	if err != nil || !slices.Equal(Texts(parts), want) {
		t.Errorf("got %q, %v; want %q", Texts(parts), err, want)
	}
	for cause, value := range map[string]any{
		"nil": pair{}, "NUL": "a\x00", "cannot be a key part": []int{1}, "unexported field b": struct{ A, b int }{b: 1},
	} {
		if _, err := Parts(value); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("Parts(%#v) = %v, want an error about %s", value, err, cause)
		}
	}
}

func TestCanonical(t *testing.T) {
	noon := time.Date(2024, 2, 29, 0, 30, 0, 120_000_999, time.FixedZone("", 3600))
	for _, c := range []struct {
		typ   string
		value any
		want  string
	}{
		{"int4", "007", "7"},
		{"int8", " -0 ", "0"},
		{"uuid", "{A0EEBC999C0B4EF8BB6D6BB9BD380A11}", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"},
		{"text", "007", "007"},
		{"bool", false, "f"},
		{"date", noon, "2024-02-29"},
		{"timestamp", noon, "2024-02-29 00:30:00.12"},
		{"timestamptz", noon, "2024-02-28 23:30:00.12+00"},
		{"int2", 40000, "error"},
		{"uuid", "7", "error"},
		{"text", "\xff", "error"},
		{"date", "2024-2-29", "ask"},
		{"inet", "10.0.0.1", "ask"},
	} {
		parts, _ := Parts(c.value)
		got, ok, err := Column{Name: "k", TypeSchema: "pg_catalog", Type: c.typ, Typmod: -1}.Canonical(parts[0])
		if err != nil {
			got = "error"
		} else if !ok {
			got = "ask"
		}
		if got != c.want {
			t.Errorf("%s %v: got %q, want %q", c.typ, c.value, got, c.want)
		}
	}
}
