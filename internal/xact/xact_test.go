package xact

import (
	"strings"
	"testing"
)

func TestParseLSN(t *testing.T) {
	if lsn, err := ParseLSN("1a/00b3748"); err != nil || lsn != 0x1a_000b3748 || lsn.String() != "1A/B3748" {
		t.Errorf("got %s, %v", lsn, err)
	}
	for _, bad := range []string{"", "16B3748", "0/", "/0", "0/1/2", "0/16B3748 ", "0x1/0", "+1/0", "100000000/0", "0/G", "0/1_0"} {
		if _, err := ParseLSN(bad); err == nil || !strings.Contains(err.Error(), "like 0/16B3748") {
			t.Errorf("ParseLSN(%q) = %v", bad, err)
		}
	}
}

func FuzzPosition(f *testing.F) {
	f.Add("0/16B3748+12")
	f.Add("FFFFFFFF/FFFFFFFF+9223372036854775807")
	f.Fuzz(func(t *testing.T, text string) {
		p, err := ParsePosition(text)
		if err != nil {
			return
		}
		if again, err := ParsePosition(p.String()); err != nil || again != p || p.Index < 0 {
			t.Fatalf("%q parsed as %v, which reads back as %v, %v", text, p, again, err)
		}
	})
}

func TestVisibleAcrossWraparound(t *testing.T) {
	// The epoch turned five xids ago. One xid on each side of the turn is still open.
	snapshot, err := ParseSnapshot("4294967290:4294967301:4294967290,4294967299")
	if err != nil {
		t.Fatal(err)
	}
	for xid, want := range map[uint32]bool{4294967289: true, 4294967290: false, 4294967295: true, 3: false, 4: true, 5: false, 1000: false} {
		if got := snapshot.Visible(xid); got != want {
			t.Errorf("Visible(%d) = %t", xid, got)
		}
	}
	if (Snapshot{}).Visible(4294967295) || (Snapshot{}).Visible(700) {
		t.Error("the zero snapshot has seen a transaction end")
	}
}
