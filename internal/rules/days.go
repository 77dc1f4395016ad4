package rules

import (
	"regexp"
	"slices"
	"strconv"
	"time"
)

// dayRange is count days from first. The zero value stands for any day.
type dayRange struct {
	first time.Time
	count int
}

// daysBetween includes both ends, in either order.
func daysBetween(from, to value, limit int) dayRange {
	var ends []time.Time
	for _, end := range []value{from, to} {
		written, utc, ok := parseDay(end.text)
		if !ok {
			return dayRange{}
		}
		// The application may mean either day, and one key too many costs only a hit.
		ends = append(ends, written, utc)
	}
	first, last := slices.MinFunc(ends, time.Time.Compare), slices.MaxFunc(ends, time.Time.Compare)
	count := int((last.Unix()-first.Unix())/(24*60*60)) + 1
	if count > limit || first.Year() < 1 || last.Year() > 9999 {
		return dayRange{}
	}
	return dayRange{first: first, count: count}
}

// moment is a date, then perhaps a time, then perhaps an offset, as ISO 8601 or PostgreSQL has them.
var moment = regexp.MustCompile(`^(\d{4}-\d\d-\d\d)` +
	`(?:[Tt ]([01]\d|2[0-4]):([0-5]\d)(?::([0-5]\d|60)(?:[.,]\d{1,12})?)?` +
	`(?:[Zz]| ?([+-])([01]\d|2[0-3])(?::?([0-5]\d)(?::([0-5]\d))?)?)?)?$`)

// parseDay returns the day as it is written, and the day in UTC if there is an offset, each at
// midnight UTC. It fails on infinity, BC and years past 9999, whose keys cannot be guessed.
func parseDay(text []byte) (written, utc time.Time, ok bool) {
	if len(text) == len(time.DateOnly) {
		written, err := time.Parse(time.DateOnly, string(text))
		return written, written, err == nil
	}
	parts := moment.FindSubmatch(text)
	if parts == nil {
		return written, utc, false
	}
	written, err := time.Parse(time.DateOnly, string(parts[1]))
	offset := clock(parts[6:9])
	if string(parts[5]) == "-" {
		offset = -offset
	}
	return written, written.Add(clock(parts[2:5]) - offset).Truncate(24 * time.Hour), err == nil
}

// clock adds up hours, minutes and seconds, any of which may be empty.
func clock(parts [][]byte) time.Duration {
	seconds := 0
	for _, part := range parts {
		n, _ := strconv.Atoi(string(part))
		seconds = seconds*60 + n
	}
	return time.Duration(seconds) * time.Second
}
