package rules

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/fencepost-cdc/fencepost/internal/keys"
)

// Other deployments may share the Redis. Some of their names are unmistakable. Others, such as
// cart:{7}:state, could as well be an application's, and count only next to a shard's record.
var (
	foreignKey = regexp.MustCompile(`^[\w.:-]+:\{(?:\d+\}:(?:fence:[\w.-]+:|shard$|invalidations$)|locks\}:)`)
	doubtedKey = regexp.MustCompile(`^([\w.:-]+:\{\d+\}:)(?:domain:|entry:|receipt:|state$|pending$|events$)`)
)

// ownership reports whether key is Fencepost's. If not, but witness is set, the key is
// Fencepost's if a key named witness exists.
func ownership(key, own string) (owned bool, witness string) {
	if !strings.Contains(key, ":{") {
		return false, ""
	}
	if strings.HasPrefix(key, own) || foreignKey.MatchString(key) {
		return true, ""
	}
	if parts := doubtedKey.FindStringSubmatch(key); parts != nil {
		return false, parts[1] + "shard"
	}
	return false, ""
}

// checkReach refuses a key or pattern whose own text aims at Fencepost's keys, or at every key.
// What values make of it is left to the Runner's guard.
func (t *template) checkReach(prefix string, shared bool) error {
	own := keys.Own(prefix)
	if owned, _ := ownership(strings.Join(t.literals, "0"), own); owned {
		return fmt.Errorf("names Fencepost's own keys, such as those under %q, which rules never delete; "+
			"use a domain to invalidate fenced entries", own)
	}
	if t.form == formPattern && len(t.fields) == 0 && !t.anchored {
		return errors.New("would match nearly every key; put some literal text in it")
	}
	if shared && t.mayBeginWith(own) {
		return fmt.Errorf("could match Fencepost's own keys, which begin with %q; "+
			"begin it with other literal text, change redis.prefix, or set rules_redis", own)
	}
	return nil
}

// mayBeginWith looks only at the text before the first placeholder.
func (t *template) mayBeginWith(own string) bool {
	tokens, _ := parseGlob(t.globs[0])
	for i, k := range tokens {
		if k.star || i == len(own) {
			return true
		}
		if !k.accepts(own[i]) {
			return false
		}
	}
	// The whole prefix and its colon are there, and a value follows.
	return len(tokens) >= len(own)-1 && len(t.fields) > 0
}
