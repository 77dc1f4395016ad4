package web

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/fencepost-cdc/fencepost/internal/repair"
)

// maxBody leaves room for the longest key that the SQL functions take.
const maxBody = 128 << 10

// refusal is the caller's mistake, with its HTTP status.
type refusal struct {
	code int
	text string
}

func (r refusal) Error() string { return r.text }

func codeOf(err error) int {
	if refused, ok := errors.AsType[refusal](err); ok {
		return refused.code
	}
	if errors.Is(err, repair.ErrRefused) {
		return http.StatusBadRequest
	}
	return http.StatusServiceUnavailable
}

func reply[T any](w http.ResponseWriter, code int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body) // it fails only if the caller has left
}

func fail(w http.ResponseWriter, err error) {
	code := codeOf(err)
	if code == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	reply(w, code, map[string]string{"error": err.Error()})
}

// decode is strict, since a misspelt "key" would widen a request to the whole domain.
func decode[T any](body io.Reader, example string) (request T, err error) {
	decoder := json.NewDecoder(body)
	decoder.DisallowUnknownFields()
	if err = decoder.Decode(&request); err == nil {
		if _, err = decoder.Token(); errors.Is(err, io.EOF) {
			return request, nil
		} else if err == nil {
			err = errors.New("more follows the object")
		}
	}
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return request, refusal{http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is over %d KiB; name one key, domain or pattern", maxBody>>10)}
	}
	return request, refusal{http.StatusBadRequest, fmt.Sprintf("cannot read the body: %.200s; send one JSON object like %s", err, example)}
}

// keyParts is a key in a request: strings, and numbers as they were written.
type keyParts []string

func (k *keyParts) UnmarshalJSON(data []byte) error {
	var parts []json.RawMessage
	// An empty list is more likely a caller's bug than a wish to invalidate the whole domain.
	if json.Unmarshal(data, &parts) != nil || len(parts) == 0 {
		return errors.New("key must be a list with one part per key column, or be left out")
	}
	*k = make(keyParts, len(parts))
	for i, part := range parts {
		if first := part[0]; first == '-' || (first >= '0' && first <= '9') {
			(*k)[i] = string(part)
		} else if first != '"' || json.Unmarshal(part, &(*k)[i]) != nil {
			return fmt.Errorf("key part %d is neither a string nor a number", i+1)
		}
	}
	return nil
}
