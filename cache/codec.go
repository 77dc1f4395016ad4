package cache

import (
	"encoding/json"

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

// Both codecs encode through a pointer, or they would miss the methods that have a pointer receiver.
type jsonCodec[V any] struct{}

func (jsonCodec[V]) Marshal(value V) ([]byte, error) { return json.Marshal(&value) }
func (jsonCodec[V]) Unmarshal(data []byte) (value V, err error) {
	err = json.Unmarshal(data, &value)
	return value, err
}

type msgpackCodec[V any] struct{}

func (msgpackCodec[V]) Marshal(value V) ([]byte, error) { return msgpack.Marshal(&value) }
func (msgpackCodec[V]) Unmarshal(data []byte) (value V, err error) {
	err = msgpack.Unmarshal(data, &value)
	return value, err
}
