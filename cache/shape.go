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
	// ownDialect has no tag. Its methods only keep the insides of types such as time.Time out of a shape.
	ownDialect = dialect{methods: slices.Concat(jsonDialect.methods, msgpackDialect.methods)}
)

// shape describes a type's fields as a codec sees them. It goes into the names of L2 entries, because codecs
// are lenient: a release that adds a field would otherwise read it as zero from its predecessor's entries.
type shape struct {
	dialect
	text []byte
	// lost names a field that a built-in codec would drop, if there is one.
	lost    string
	visited map[reflect.Type]bool
}

func shapeOf[V any](codec Codec[V]) *shape {
	s := &shape{dialect: ownDialect, visited: map[reflect.Type]bool{}}
	switch codec.(type) {
	case jsonCodec[V]:
		s.dialect = jsonDialect
	case msgpackCodec[V]:
		s.dialect = msgpackDialect
	}
	s.text = []byte(s.tag)
	s.walk(reflect.TypeFor[V]())
	return s
}

func (s *shape) walk(t reflect.Type) {
	s.text = fmt.Appendf(s.text, "%s;", t.Kind())
	if t.Name() != "" && t.PkgPath() != "" {
		if s.visited[t] || s.encodesItself(t) {
			return
		}
		s.visited[t] = true
	}
	switch t.Kind() {
	case reflect.Map:
		s.walk(t.Key())
		s.walk(t.Elem())
	case reflect.Pointer, reflect.Slice, reflect.Array:
		s.walk(t.Elem())
	case reflect.Struct:
		for field := range t.Fields() {
			switch {
			case field.Name == "_" || field.Tag.Get(s.tag) == "-":
			case field.IsExported() || (field.Anonymous && field.Type.Kind() == reflect.Struct):
				s.text = fmt.Appendf(s.text, "%s %q ", field.Name, field.Tag)
				s.walk(field.Type)
			case s.tag != "":
				s.lost = t.String() + "." + field.Name
			}
		}
		s.text = append(s.text, '}')
	default:
	}
}

func (s *shape) encodesItself(t reflect.Type) bool {
	return slices.ContainsFunc(s.methods, func(methods [2]reflect.Type) bool {
		return reflect.PointerTo(t).Implements(methods[0]) && reflect.PointerTo(t).Implements(methods[1])
	})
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
