package mapping

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"unicode/utf8"

	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/delivery"
	"github.com/fencepost-cdc/fencepost/internal/keys"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

const (
	// messagePrefix marks the logical messages that are events.
	messagePrefix = "fencepost"
	ownSource     = "fencepost.outbox"
)

// Outbox adds a row of Fencepost's own outbox. Its size was checked when it was written.
func (m *Mapper) Outbox(row delivery.Row, w *Work) {
	m.refresh()
	if row.Kind == delivery.Event {
		m.event(row, w)
		return
	}
	d := m.plan.Domains[row.Topic]
	switch {
	case d == nil:
		w.park(row, ownSource, "domain "+row.Topic+" is not in the worker's config")
	case row.Kind == delivery.Invalidate:
		w.add(store.Change{Op: store.Invalidate, Domain: d.Name, Key: row.Key, Sparse: d.Sparse, At: row.At})
	default:
		w.add(store.Change{Op: store.Reset, Domain: d.Name, At: row.At})
	}
}

func (m *Mapper) event(row delivery.Row, w *Work) {
	w.Events = append(w.Events, store.Event{ID: row.ID, Topic: row.Topic, Key: row.Key, Type: row.Type, Payload: row.Payload, At: row.At})
	w.bytes += len(row.Key) + len(row.Payload)
	m.engine.OnEvent(&w.Rules, row.Type, row.Payload)
}

func (w *Work) park(row delivery.Row, source, reason string) {
	w.Parked = append(w.Parked, delivery.Undeliverable{Row: row, Source: source, Reason: reason})
	w.bytes += len(row.Key) + len(row.Payload)
}

func (t *boundTable) text(msg *decoder.Message, column int) string {
	return string(msg.After(t.outbox[column]).Text)
}

func (t *boundTable) outboxRow(msg *decoder.Message) delivery.Row {
	return delivery.Row{
		ID: t.text(msg, 0), Kind: delivery.Event, Topic: t.text(msg, 1), Key: t.text(msg, 2),
		Type: t.text(msg, 3), Payload: t.text(msg, 4), At: msg.At,
	}
}

func (m *Mapper) ownRow(t *boundTable, msg *decoder.Message, w *Work) {
	if t.text(msg, 6) != m.deployment.Prefix {
		return
	}
	row := t.outboxRow(msg)
	row.Kind = t.text(msg, 7)
	m.Outbox(row, w)
	seq, _ := strconv.ParseInt(t.text(msg, 5), 10, 64)
	w.Marks = append(w.Marks, delivery.Mark{Seq: seq, At: msg.At})
}

func (m *Mapper) foreignRow(t *boundTable, msg *decoder.Message, w *Work) {
	row, source := t.outboxRow(msg), t.table.Schema+"."+t.table.Name
	for _, index := range t.outbox {
		if index < 0 {
			w.park(row, source, "a column named in outbox.tables is missing from the row")
			return
		}
	}
	m.unchecked(row, source, w)
}

// unchecked delivers an event that no SQL function has vetted, or parks it.
func (m *Mapper) unchecked(row delivery.Row, source string, w *Work) {
	switch limit := int64(m.cfg.Outbox.MaxPayload); {
	case row.ID == "" || row.Topic == "" || row.Type == "":
		w.park(row, source, "its id, topic or type is empty")
	case int64(len(row.Payload)) > limit:
		w.park(row, source, fmt.Sprintf("its payload of %d bytes is above outbox.max_payload, %d", len(row.Payload), limit))
	case max(len(row.ID), len(row.Topic), len(row.Key), len(row.Type)) > keys.MaxText:
		w.park(row, source, fmt.Sprintf("its id, topic, key or type is longer than %d bytes", keys.MaxText))
	default:
		m.event(row, w)
	}
}

func (m *Mapper) message(msg *decoder.Message, w *Work) {
	row, err := parseMessage(msg.Content)
	if row.At = msg.At; row.ID == "" {
		row.ID = msg.At.String()
	}
	if err != nil {
		w.park(row, "message", err.Error())
		return
	}
	m.unchecked(row, "message", w)
}

// label is a JSON string or number, as text.
type label string

func (l *label) UnmarshalJSON(data []byte) error {
	if c := data[0]; c == '-' || (c >= '0' && c <= '9') {
		*l = label(data)
		return nil
	}
	return json.Unmarshal(data, (*string)(l))
}

// parseMessage copies what it keeps. On an error the row holds the whole content as its payload.
func parseMessage(content []byte) (delivery.Row, error) {
	var body struct {
		ID      label           `json:"id"`
		Topic   string          `json:"topic"`
		Key     label           `json:"key"`
		Type    string          `json:"type"`
		Payload json.RawMessage `json:"payload"`
	}
	dec := json.NewDecoder(bytes.NewReader(content))
	dec.DisallowUnknownFields()
	err := dec.Decode(&body)
	if err == nil && (!utf8.Valid(content) || len(bytes.TrimSpace(content[dec.InputOffset():])) > 0) {
		err = errors.New("it is not one JSON object in UTF-8")
	}
	if err != nil {
		return delivery.Row{Kind: delivery.Event, Payload: string(content)},
			fmt.Errorf(`the body is not {"topic", "key", "type", "payload"}: %.200s`, err.Error())
	}
	if body.Payload == nil {
		body.Payload = json.RawMessage("null")
	}
	return delivery.Row{
		ID: string(body.ID), Kind: delivery.Event, Topic: body.Topic, Key: string(body.Key), Type: body.Type, Payload: string(body.Payload),
	}, nil
}
