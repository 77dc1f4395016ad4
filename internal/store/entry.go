package store

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/fencepost-cdc/fencepost/internal/keys"
)

// SourcesID identifies an entry's list of sources, so that stamps are never held against other fences.
func SourcesID(refs []keys.Ref) string {
	hash := sha256.New()
	for _, ref := range refs {
		hash.Write([]byte(ref.Member() + "\x00"))
	}
	return hex.EncodeToString(hash.Sum(nil)[:6])
}

// EncodeEntry writes an L2 entry: "<sources>|<generation>:<version>,...|<payload>".
func EncodeEntry(sourcesID string, stamps []Stamp, payload []byte) string {
	texts := make([]string, len(stamps))
	for i, stamp := range stamps {
		texts[i] = generationText(stamp.Generation) + ":" + stamp.Version.String()
	}
	return sourcesID + "|" + strings.Join(texts, ",") + "|" + string(payload)
}

// DecodeEntry reads an L2 entry that was built from the given sources. Anything else is a miss.
func DecodeEntry(raw, sourcesID string, sources int) (stamps []Stamp, payload []byte, ok bool) {
	id, rest, _ := strings.Cut(raw, "|")
	list, body, found := strings.Cut(rest, "|")
	if !found || id != sourcesID || strings.Count(list, ",") != sources-1 {
		return nil, nil, false
	}
	for text := range strings.SplitSeq(list, ",") {
		stamp, ok := parseStamp(text)
		if !ok {
			return nil, nil, false
		}
		stamps = append(stamps, stamp)
	}
	return stamps, []byte(body), true
}

func parseStamp(text string) (Stamp, bool) {
	generationPart, versionPart, found := strings.Cut(text, ":")
	generation, ok := digits(generationPart)
	version, err := ParseVersion(versionPart)
	return Stamp{Generation: generation, Version: version}, found && ok && err == nil && len(generationPart) == generationDigits
}
