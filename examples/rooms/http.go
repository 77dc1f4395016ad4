package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/fencepost-cdc/fencepost/cache"
	"github.com/fencepost-cdc/fencepost/fence"
)

const maxBody = 64 << 10

var (
	errBadRequest = errors.New("bad request")
	errForbidden  = errors.New("forbidden")
)

// call is who asks, and what the path names.
type call struct {
	caller, room, user int64
	playlist           string
}

func (c call) own() membership    { return membership{c.room, c.caller} }
func (c call) target() membership { return membership{c.room, c.user} }

func parseCall(r *http.Request) (c call, err error) {
	number := func(name, text string) int64 {
		n, bad := strconv.ParseInt(text, 10, 64)
		if bad != nil {
			err = fmt.Errorf("%w: %s must be a number", errBadRequest, name)
		}
		return n
	}
	// A real service would authenticate the caller here.
	c.caller, c.playlist = number("the X-User header", r.Header.Get("X-User")), r.PathValue("playlist")
	if text := r.PathValue("room"); text != "" {
		c.room = number("the room", text)
	}
	if text := r.PathValue("user"); text != "" {
		c.user = number("the user", text)
	}
	return c, err
}

type handler func(http.ResponseWriter, *http.Request, call) error

// guard runs h if the caller has the permission that it needs.
func (s *service) guard(needs permission, h handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		c, err := parseCall(r)
		if err == nil && needs != anyone {
			err = s.require(r.Context(), c.own(), needs)
		}
		if err == nil {
			err = h(w, r, c)
		}
		if err != nil {
			status, text := explain(err)
			if status >= http.StatusInternalServerError {
				slog.Error("a request failed", "route", r.Pattern, "error", err)
			}
			http.Error(w, text, status)
		}
	}
}

// query answers with JSON.
func query[Out any](fn func(context.Context, call) (Out, error)) handler {
	return func(w http.ResponseWriter, r *http.Request, c call) error {
		out, err := fn(r.Context(), c)
		if err != nil {
			return err
		}
		w.Header().Set("Content-Type", "application/json")
		return json.NewEncoder(w).Encode(out)
	}
}

// action has no body and no answer.
func action(fn func(context.Context, call) error) handler {
	return func(w http.ResponseWriter, r *http.Request, c call) error {
		err := fn(r.Context(), c)
		if err == nil {
			w.WriteHeader(http.StatusNoContent)
		}
		return err
	}
}

// command is an action with a JSON body.
func command[In any](fn func(context.Context, call, In) error) handler {
	return func(w http.ResponseWriter, r *http.Request, c call) error {
		var in In
		decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBody))
		decoder.DisallowUnknownFields()
		if err := decoder.Decode(&in); err != nil {
			return fmt.Errorf("%w: the JSON body: %w", errBadRequest, err)
		}
		return action(func(ctx context.Context, c call) error { return fn(ctx, c, in) })(w, r, c)
	}
}

func explain(err error) (status int, text string) {
	const uniqueViolation, foreignKeyViolation, badData = "23505", "23503", "22"
	var state string
	if failure, ok := errors.AsType[*pgconn.PgError](err); ok {
		state = failure.Code
	}
	switch {
	case errors.Is(err, errBadRequest):
		return http.StatusBadRequest, err.Error()
	case errors.Is(err, fence.ErrBadKey), strings.HasPrefix(state, badData):
		return http.StatusBadRequest, "text must be UTF-8, with no NUL"
	case errors.Is(err, errForbidden):
		return http.StatusForbidden, err.Error()
	case errors.Is(err, cache.ErrNotFound), state == foreignKeyViolation:
		return http.StatusNotFound, "not found"
	case state == uniqueViolation:
		return http.StatusConflict, "it exists already"
	case errors.Is(err, fence.ErrCommitUnknown):
		return http.StatusInternalServerError, "the change may or may not have been made"
	case errors.Is(err, fence.ErrUnavailable), errors.Is(err, fence.ErrTimeout), errors.Is(err, fence.ErrConflict):
		return http.StatusServiceUnavailable, "nothing was changed; try again"
	}
	return http.StatusInternalServerError, "internal error"
}
