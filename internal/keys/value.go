package keys

import (
	"database/sql/driver"
	"encoding/hex"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"time"
)

// Part is one Go value of a key, as text that PostgreSQL accepts as input.
type Part struct {
	Text string
	// Time is set when the value was a time.Time, whose text depends on the column's type.
	Time *time.Time
	// Bytes is set when the value was a []byte or a [16]byte, whose text also does. See [Column.Input].
	Bytes []byte
}

// Parts turns Go values into parts. A plain struct stands for its fields, in order.
func Parts(values ...any) ([]Part, error) {
	parts := make([]Part, 0, len(values))
	for _, value := range values {
		var err error
		if parts, err = appendValue(parts, reflect.ValueOf(value)); err != nil {
			return nil, err
		}
	}
	return parts, nil
}

// Texts returns each part's text.
func Texts(parts []Part) []string {
	texts := make([]string, len(parts))
	for i, part := range parts {
		texts[i] = part.Text
	}
	return texts
}

func appendValue(parts []Part, v reflect.Value) ([]Part, error) {
	if !v.IsValid() || (v.Kind() == reflect.Pointer && v.IsNil()) {
		return nil, errors.New("a key part is nil; NULL is never part of a key")
	}
	switch value := v.Interface().(type) {
	case time.Time:
		value = value.Truncate(time.Microsecond)
		return append(parts, Part{Text: value.Format("2006-01-02 15:04:05.999999-07:00:00"), Time: &value}), nil
	case []byte:
		return append(parts, Part{Text: byteaText(value), Bytes: append([]byte{}, value...)}), nil
	case driver.Valuer:
		if embedsValuer(v.Type()) {
			break
		}
		inner, err := value.Value()
		if err != nil {
			return nil, fmt.Errorf("key part of type %s: %w", v.Type(), err)
		}
		return appendValue(parts, reflect.ValueOf(inner))
	}
	if v.Kind() == reflect.Array && v.Type().ConvertibleTo(reflect.TypeFor[[16]byte]()) {
		raw, _ := reflect.TypeAssert[[16]byte](v.Convert(reflect.TypeFor[[16]byte]()))
		return append(parts, Part{Text: dashed(hex.EncodeToString(raw[:])), Bytes: raw[:]}), nil
	}
	if text, ok := scalarText(v); ok {
		if strings.IndexByte(text, 0) >= 0 {
			return nil, errors.New("a key part holds a NUL byte, which PostgreSQL text cannot")
		}
		return append(parts, Part{Text: text}), nil
	}
	switch v.Kind() {
	case reflect.Pointer, reflect.Interface:
		return appendValue(parts, v.Elem())
	case reflect.Struct:
		return appendFields(parts, v)
	default:
		return nil, fmt.Errorf("a %s cannot be a key part; use a string, number, bool, time, UUID or driver.Valuer", v.Type())
	}
}

func scalarText(v reflect.Value) (string, bool) {
	switch {
	case v.Kind() == reflect.String:
		return v.String(), true
	case v.Kind() == reflect.Bool:
		return strconv.FormatBool(v.Bool()), true
	case v.CanInt():
		return strconv.FormatInt(v.Int(), 10), true
	case v.CanUint():
		return strconv.FormatUint(v.Uint(), 10), true
	case v.CanFloat():
		return strconv.FormatFloat(v.Float(), 'f', -1, v.Type().Bits()), true
	}
	return "", false
}

// embedsValuer reports whether t's Value method may be that of one field, and so blind to the others.
func embedsValuer(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct || t.NumField() < 2 {
		return false
	}
	valuer := reflect.TypeFor[driver.Valuer]()
	for field := range t.Fields() {
		if field.Anonymous && (field.Type.Implements(valuer) || reflect.PointerTo(field.Type).Implements(valuer)) {
			return true
		}
	}
	return false
}

// opaque reports whether t shows nothing but its methods, and has not inherited them from one field of several.
func opaque(t reflect.Type) bool {
	for field := range t.Fields() {
		if field.IsExported() || (field.Anonymous && t.NumField() > 1) {
			return false
		}
	}
	return true
}

func appendFields(parts []Part, v reflect.Value) ([]Part, error) {
	if stringer, ok := reflect.TypeAssert[fmt.Stringer](v); ok && opaque(v.Type()) {
		return append(parts, Part{Text: stringer.String()}), nil
	}
	for i := range v.NumField() {
		if field := v.Type().Field(i); !field.IsExported() {
			return nil, fmt.Errorf("key type %s has the unexported field %s; export it", v.Type(), field.Name)
		}
		var err error
		if parts, err = appendValue(parts, v.Field(i)); err != nil {
			return nil, err
		}
	}
	return parts, nil
}

func byteaText(raw []byte) string { return `\x` + hex.EncodeToString(raw) }

func dashed(digits string) string {
	return digits[:8] + "-" + digits[8:12] + "-" + digits[12:16] + "-" + digits[16:20] + "-" + digits[20:]
}
