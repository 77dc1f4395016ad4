package cache

import (
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"

	"github.com/vmihailenco/msgpack/v5"
)

// dialect is what a codec honours in a type: a struct tag, and pairs of methods that encode and decode.
type dialect struct {
	tag     string
	methods [][2]reflect.Type
}

func pair[Encoder, Decoder any]() [2]reflect.Type {
	return [2]reflect.Type{reflect.TypeFor[Encoder](), reflect.TypeFor[Decoder]()}
}

var (
	textMethods = pair[encoding.TextMarshaler, encoding.TextUnmarshaler]()

	jsonDialect    = dialect{"json", [][2]reflect.Type{textMethods, pair[json.Marshaler, json.Unmarshaler]()}}
	msgpackDialect = dialect{"msgpack", [][2]reflect.Type{
		textMethods, pair[encoding.BinaryMarshaler, encoding.BinaryUnmarshaler](),
		pair[msgpack.Marshaler, msgpack.Unmarshaler](), pair[msgpack.CustomEncoder, msgpack.CustomDecoder](),
	}}
	// ownDialect, for a codec of the user's, has no tag. Its methods only keep the insides of types such as time.Time out of a shape.
	ownDialect = dialect{methods: slices.Concat(jsonDialect.methods, msgpackDialect.methods)}
)

// shape describes a type's fields as a codec sees them. It goes into the names of L2 entries, because codecs
// are lenient: a release that adds a field would otherwise read it as zero from its predecessor's entries.
type shape struct {
	dialect
	text []byte
	// loss says what the codec would drop, and what to do about it, if it would drop anything.
	loss    string
	visited map[place]bool
}

// place is a type where it occurs. In a map nothing has an address, so methods with a pointer receiver are not called.
type place struct {
	reflect.Type
	addressable bool
}

func shapeOf[V any](codec Codec[V]) *shape {
	s := &shape{dialect: ownDialect, visited: map[place]bool{}}
	switch codec.(type) {
	case jsonCodec[V]:
		s.dialect = jsonDialect
	case msgpackCodec[V]:
		s.dialect = msgpackDialect
	}
	s.text = []byte(s.tag)
	s.walk(place{reflect.TypeFor[V](), true})
	return s
}

func (s *shape) walk(at place) {
	s.text = fmt.Appendf(s.text, "%s;", at.Kind())
	if s.encodesItself(at) {
		s.checkEmbedded(at)
		return
	}
	if at.Name() != "" && at.PkgPath() != "" {
		if s.visited[at] {
			return
		}
		s.visited[at] = true
	}
	switch at.Kind() {
	case reflect.Map:
		s.walk(place{at.Key(), false})
		s.walk(place{at.Elem(), false})
	case reflect.Pointer, reflect.Slice:
		s.walk(place{at.Elem(), true})
	case reflect.Array:
		s.walk(place{at.Elem(), at.addressable})
	case reflect.Struct:
		for field := range at.Fields() {
			switch {
			case field.Name == "_" || field.Tag.Get(s.tag) == "-":
			case field.IsExported() || (field.Anonymous && field.Type.Kind() == reflect.Struct):
				s.text = fmt.Appendf(s.text, "%s %q ", field.Name, field.Tag)
				s.walk(place{field.Type, at.addressable})
			default:
				s.loss = fmt.Sprintf("the unexported field %s.%s; export it, tag it `%s:\"-\"`", at.Type, field.Name, s.tag)
			}
		}
		s.text = append(s.text, '}')
	default:
	}
}

func (s *shape) encodesItself(at place) bool {
	encoder := at.Type
	if at.addressable {
		encoder = reflect.PointerTo(at.Type)
	}
	return slices.ContainsFunc(s.methods, func(methods [2]reflect.Type) bool {
		return encoder.Implements(methods[0]) && reflect.PointerTo(at.Type).Implements(methods[1])
	})
}

// checkEmbedded looks for a struct whose methods may be those of one field, and so blind to the others.
func (s *shape) checkEmbedded(at place) {
	if at.Kind() != reflect.Struct || at.NumField() < 2 {
		return
	}
	for field := range at.Fields() {
		embedded := field.Type
		if embedded.Kind() == reflect.Pointer {
			embedded = embedded.Elem()
		}
		if field.Anonymous && s.encodesItself(place{embedded, true}) {
			s.loss = fmt.Sprintf("the other fields of %s, which inherits the encoding of %s; give that field a name", at.Type, embedded)
		}
	}
}

// holdsPointer reports whether a key of type t has a pointer that its user can reach. What that points to
// could change under L1, which compares addresses.
func holdsPointer(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Array:
		return holdsPointer(t.Elem())
	case reflect.Struct:
		for field := range t.Fields() {
			if field.IsExported() && holdsPointer(field.Type) {
				return true
			}
		}
	default:
	}
	return t.Kind() == reflect.Pointer
}
