package rules

import "slices"

// index is a trie of patterns, run as an automaton. Patterns share the states of their common
// beginnings, wildcards included, so a key costs about its length however many patterns there are.
type index struct {
	// nodes[0] is the root, so 0 can also mean no link.
	nodes []node
	sets  map[byteSet]*byteSet
}

type node struct {
	// token leads here. A star also leads from here to here.
	token token
	// child and sibling list the successors other than star.
	child, sibling, star int32
	// ends is 1 more than the id of the first pattern that ends here.
	ends int32
}

func newIndex() *index {
	return &index{nodes: make([]node, 1), sets: map[byteSet]*byteSet{}}
}

func (x *index) empty() bool { return len(x.nodes) == 1 }

func (x *index) add(pattern string, id int) {
	tokens, _ := parseGlob(pattern)
	at := int32(0)
	for _, k := range tokens {
		at = x.successor(at, k)
	}
	if x.nodes[at].ends == 0 {
		x.nodes[at].ends = int32(id) + 1
	}
}

// successor follows k from a node, adding a node if there is none.
func (x *index) successor(from int32, k token) int32 {
	added := int32(len(x.nodes))
	if k.star {
		if x.nodes[from].star == 0 {
			x.nodes = append(x.nodes, node{token: k})
			x.nodes[from].star = added
		}
		return x.nodes[from].star
	}
	if k.set != nil {
		// Equal sets share a pointer, which makes tokens comparable.
		if x.sets[*k.set] == nil {
			x.sets[*k.set] = k.set
		}
		k.set = x.sets[*k.set]
	}
	for at := x.nodes[from].child; at != 0; at = x.nodes[at].sibling {
		if x.nodes[at].token == k {
			return at
		}
	}
	x.nodes = append(x.nodes, node{token: k, sibling: x.nodes[from].child})
	x.nodes[from].child = added
	return added
}

// cover is a pattern that matches whatever the index does. It lets Redis hold back most other keys.
func (x *index) cover() string {
	var common []byte
	for at := x.nodes[0]; at.ends == 0 && at.star == 0 && at.child != 0; {
		if at = x.nodes[at.child]; at.sibling != 0 || !at.token.isLiteral() {
			break
		}
		common = append(common, at.token.char)
	}
	return string(appendEscaped(nil, common)) + "*"
}

// matcher holds one goroutine's buffers for matching against an index.
type matcher struct {
	*index
	// A star, once reached, stays active to the end of the key. Other states last for one byte.
	stars, active, next []int32
}

// match returns the id of a pattern that matches key.
func (m *matcher) match(key string) (id int, ok bool) {
	m.stars, m.next = m.stars[:0], m.next[:0]
	m.enter(0)
	for i := 0; i < len(key) && len(m.next)+len(m.stars) > 0; i++ {
		m.active, m.next = append(m.next, m.stars...), m.active[:0]
		for _, from := range m.active {
			for at := m.nodes[from].child; at != 0; at = m.nodes[at].sibling {
				if m.nodes[at].token.accepts(key[i]) {
					m.enter(at)
				}
			}
		}
	}
	m.next = append(m.next, m.stars...)
	for _, at := range m.next {
		if ends := m.nodes[at].ends; ends != 0 {
			return int(ends) - 1, true
		}
	}
	return 0, false
}

func (m *matcher) enter(at int32) {
	m.next = append(m.next, at)
	if star := m.nodes[at].star; star != 0 && !slices.Contains(m.stars, star) {
		m.stars = append(m.stars, star)
	}
}
