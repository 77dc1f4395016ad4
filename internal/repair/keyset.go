package repair

import "hash/maphash"

const keySetSlots, keySetProbes = 1 << 22, 8

// keySet remembers a few million keys in 16 MB, and forgets the rest. It claims a key that it
// was not given less than once in 500 million times, and each set errs on other keys.
// The nil set holds nothing.
type keySet struct {
	seed  maphash.Seed
	marks []uint32
}

func newKeySet() *keySet {
	return &keySet{seed: maphash.MakeSeed(), marks: make([]uint32, keySetSlots+keySetProbes)}
}

// find returns the slot that holds key's mark or is free for it, or nil if its neighbourhood is full.
func (s *keySet) find(key string) (slot *uint32, mark uint32) {
	if s == nil {
		return nil, 0
	}
	hash := maphash.String(s.seed, key)
	mark, first := max(uint32(hash>>32), 1), hash%keySetSlots
	for i := first; i < first+keySetProbes; i++ {
		if s.marks[i] == 0 || s.marks[i] == mark {
			return &s.marks[i], mark
		}
	}
	return nil, 0
}

func (s *keySet) add(key string) {
	if slot, mark := s.find(key); slot != nil {
		*slot = mark
	}
}

func (s *keySet) has(key string) bool {
	slot, mark := s.find(key)
	return slot != nil && *slot == mark
}
