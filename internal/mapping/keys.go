package mapping

import (
	"bytes"
	"strconv"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// keys adds the changes that one row makes to one domain. A changed key is a delete and an insert.
func (m *Mapper) keys(d *boundDomain, msg *decoder.Message, w *Work) {
	var problem string
	hasOld := msg.Kind == decoder.Delete || msg.Kind == decoder.Update
	if hasOld {
		m.oldKey, problem = d.appendKey(m.oldKey[:0], msg.Before)
	}
	if msg.Kind != decoder.Delete && problem == "" {
		m.key, problem = d.appendKey(m.key[:0], msg.After)
	}
	if problem != "" {
		w.BadRows = append(w.BadRows, BadRow{Domain: d.Name, Reason: problem})
		w.add(store.Change{Op: store.Reset, Domain: d.Name, At: msg.At})
		return
	}

	change := store.Change{Op: store.Insert, Domain: d.Name, Sparse: d.Sparse, XID: msg.XID, At: msg.At}
	if msg.Kind == decoder.Update && bytes.Equal(m.oldKey, m.key) {
		change.Op = store.Update
	} else if hasOld {
		gone := change
		gone.Op, gone.Key, gone.Version = store.Delete, string(m.oldKey), version(msg.Before(d.version))
		w.add(gone)
	}
	if msg.Kind == decoder.Delete {
		return
	}
	change.Key, change.Version = string(m.key), version(msg.After(d.version))
	if change.Version == "" && d.Versioned() {
		// With no version the fence starts a new generation, which is always safe.
		w.BadRows = append(w.BadRows, BadRow{Domain: d.Name, Reason: "version column " + d.Version + " is NULL, missing or no integer"})
	}
	w.add(change)
}

// appendKey encodes a row's key, or says why it cannot.
func (d *boundDomain) appendKey(key []byte, column func(int) decoder.Value) ([]byte, string) {
	for i, index := range d.key {
		value := column(index)
		if value.State == decoder.Null {
			return key, "key column " + d.Key[i].Name + " is NULL"
		}
		if value.State != decoder.Present {
			return key, "the WAL does not carry key column " + d.Key[i].Name
		}
		if len(key)+len(value.Text) > keys.MaxText {
			return key, "the key is longer than " + strconv.Itoa(keys.MaxText) + " bytes"
		}
		if i > 0 {
			key = append(key, ':')
		}
		key = keys.AppendPart(key, value.Text)
	}
	return key, ""
}

// version returns the canonical text of an int64, or nothing. The column may have been retyped.
func version(value decoder.Value) string {
	if value.State != decoder.Present || len(value.Text) > 20 {
		return ""
	}
	n, err := strconv.ParseInt(string(value.Text), 10, 64)
	if err != nil {
		return ""
	}
	return strconv.FormatInt(n, 10)
}
