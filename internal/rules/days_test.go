package rules

import (
	"testing"
	"time"
)

func TestParseDay(t *testing.T) {
	for text, want := range map[string]string{
		"2027-03-01":                    "2027-03-01 2027-03-01",
		"2027-03-01 23:59:59.999999":    "2027-03-01 2027-03-01",
		"2027-03-01 00:00:00+00":        "2027-03-01 2027-03-01",
		"2027-03-01T09:30Z":             "2027-03-01 2027-03-01",
		"2027-03-01T05:29:00+05:30":     "2027-03-01 2027-02-28",
		"2027-03-01T05:30:00+0530":      "2027-03-01 2027-03-01",
		"2027-03-01 19:00:00 -0500":     "2027-03-01 2027-03-02",
		"1880-03-01 23:50:00-00:25:21":  "1880-03-01 1880-03-02",
		"infinity":                      "",
		"-infinity":                     "",
		"0044-03-15 BC":                 "",
		"0044-03-15 12:00:00+00 BC":     "",
		"12027-03-01":                   "",
		"2027-02-30":                    "",
		"2027-02-30T00:00:00Z":          "",
		"2027-03-01T25:00:00Z":          "",
		"2027-03-01 and something else": "",
		"1803859200":                    "",
		"":                              "",
	} {
		got := ""
		if written, utc, ok := parseDay([]byte(text)); ok {
			got = written.Format(time.DateOnly) + " " + utc.Format(time.DateOnly)
		}
		if got != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}

func FuzzDays(f *testing.F) {
	f.Add("2027-03-01", "2027-03-04T23:00:00-05:00")
	f.Add("0001-01-01T00:00:00+01:00", "9999-12-31")
	f.Add("infinity", "0044-03-15 BC")
	f.Fuzz(func(t *testing.T, from, to string) {
		const limit = 366
		a, b := value{text: []byte(from), known: true}, value{text: []byte(to), known: true}
		days := daysBetween(a, b, limit)
		if days != daysBetween(b, a, limit) || days.count < 0 || days.count > limit {
			t.Fatalf("%q to %q gives %v", from, to, days)
		}
		if days.count == 0 {
			return
		}
		seen := map[string]bool{}
		expand(days, true, func(day value) { seen[string(day.text)] = true })
		for _, end := range []string{from, to} {
			instant, err := time.Parse(time.RFC3339, end)
			if !seen[end[:10]] || err == nil && !seen[instant.UTC().Format(time.DateOnly)] {
				t.Fatalf("%q to %q leaves out %q", from, to, end)
			}
		}
	})
}
