package cache

import (
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"

	"github.com/vmihailenco/msgpack/v5"
)

// Codec turns values into the bytes of an L2 entry and back. An entry that does not decode is a miss.
type Codec[V any] interface {
	Marshal(value V) ([]byte, error)
	Unmarshal(data []byte) (V, error)
}

// JSON encodes with encoding/json.
func JSON[V any]() Codec[V] { return jsonCodec[V]{} }

// MessagePack encodes with vmihailenco/msgpack, which is smaller and faster.
func MessagePack[V any]() Codec[V] { return msgpackCodec[V]{} }

type jsonCodec[V any] struct{}

func (jsonCodec[V]) builtIn()                        {}
func (jsonCodec[V]) Marshal(value V) ([]byte, error) { return json.Marshal(value) }
func (jsonCodec[V]) Unmarshal(data []byte) (value V, err error) {
	err = json.Unmarshal(data, &value)
	return value, err
}

type msgpackCodec[V any] struct{}

func (msgpackCodec[V]) builtIn()                        {}
func (msgpackCodec[V]) Marshal(value V) ([]byte, error) { return msgpack.Marshal(value) }
func (msgpackCodec[V]) Unmarshal(data []byte) (value V, err error) {
	err = msgpack.Unmarshal(data, &value)
	return value, err
}

// shape describes a type's fields. It goes into the names of L2 entries, because codecs are
// lenient: a release that adds a field would otherwise read it as zero from its predecessor's entries.
type shape struct {
	text []byte
	// hidden names an unexported field, if there is one.
	hidden  string
	visited map[reflect.Type]bool
}

func shapeOf[V any]() *shape {
	s := &shape{visited: map[reflect.Type]bool{}}
	s.walk(reflect.TypeFor[V]())
	return s
}

func (s *shape) walk(t reflect.Type) {
	s.text = fmt.Appendf(s.text, "%s;", t.Kind())
	if t.Name() != "" && t.PkgPath() != "" {
		if s.visited[t] || encodesItself(t) {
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
			case field.Name == "_" || field.Tag.Get("json") == "-" || field.Tag.Get("msgpack") == "-":
			case field.IsExported() || (field.Anonymous && field.Type.Kind() == reflect.Struct):
				s.text = fmt.Appendf(s.text, "%s %q ", field.Name, field.Tag)
				s.walk(field.Type)
			default:
				s.hidden = t.String() + "." + field.Name
			}
		}
		s.text = append(s.text, '}')
	default:
	}
}

func encodesItself(t reflect.Type) bool {
	for _, method := range []reflect.Type{
		reflect.TypeFor[json.Marshaler](), reflect.TypeFor[encoding.TextMarshaler](), reflect.TypeFor[encoding.BinaryMarshaler](),
		reflect.TypeFor[msgpack.Marshaler](), reflect.TypeFor[msgpack.CustomEncoder](),
	} {
		if reflect.PointerTo(t).Implements(method) {
			return true
		}
	}
	return false
}
