package rules

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/fencepost-cdc/fencepost/internal/testenv"
)

func matches(key string, patterns ...string) bool {
	m := matcher{index: newIndex()}
	for i, pattern := range patterns {
		m.add(pattern, i)
	}
	_, ok := m.match(key)
	return ok
}

func TestIndexAgreesWithRedis(t *testing.T) {
	client := testenv.RedisClient(t, testenv.Redis(t))
	letters := []string{"a", "b", "c", "*", "?", "[", "]", "^", "-", `\`, "\x00", "\xe9"}
	keys := slices.Clone(letters)
	for i := 0; len(keys[i]) < 3; i++ {
		for _, letter := range letters {
			keys = append(keys, keys[i]+letter)
		}
	}
	keys = append(keys, "abab", "aabbcc", "abcabc", "aaaaab")
	pipe := client.Pipeline()
	for _, key := range keys {
		pipe.Set(t.Context(), key, 1, 0)
	}
	_, err := pipe.Exec(t.Context())
	must(t, err)

	// No byte above 127: in a range, Redis orders those by the signedness of the platform's char.
	piece := rapid.SampledFrom(slices.Concat(letters[:len(letters)-1], []string{"*", "[", "[^", "a-c", "c-a", "[ab]", "ab"}))
	pattern := rapid.Map(rapid.SliceOfN(piece, 1, 6), func(pieces []string) string { return strings.Join(pieces, "") })
	sets := rapid.SliceOfN(rapid.SliceOfN(pattern, 1, 4), 10, 10)
	rapid.Check(t, func(rt *rapid.T) {
		for _, patterns := range sets.Draw(rt, "patterns") {
			m := matcher{index: newIndex()}
			matchedBy := map[string][]int{}
			for i, pattern := range patterns {
				m.add(pattern, i)
				found, err := client.Keys(t.Context(), pattern).Result()
				must(t, err)
				for _, key := range found {
					matchedBy[key] = append(matchedBy[key], i)
				}
			}
			for _, key := range keys {
				id, ok := m.match(key)
				if ok != (matchedBy[key] != nil) || ok && (!slices.Contains(matchedBy[key], id) || !matches(key, m.cover())) {
					rt.Fatalf("%q against %q under %q: got %d, %v; Redis matches %v", key, patterns, m.cover(), id, ok, matchedBy[key])
				}
			}
		}
	})
}

func TestPatternsShareStates(t *testing.T) {
	m := matcher{index: newIndex()}
	for i := range 20_000 {
		m.add(fmt.Sprintf("org:*:pricing:%d:*", i), i)
	}
	id, ok := m.match("org:acme:pricing:12345:week")
	if states := cap(m.active) + cap(m.next); !ok || id != 12345 || states > 16 || m.cover() != "org:*" {
		t.Fatalf("got %d, %v with %d states, under %q", id, ok, states, m.cover())
	}
}
