package check

import (
	"cmp"
	"context"
	_ "embed"
	"encoding/json"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/keys"
)

//go:embed denied.lua
var deniedLua string

// workerCommands are what the worker and repair send, directly or from scripts. K stands for a key.
var workerCommands = []string{
	"eval x 0", "evalsha x 0", "info", "time", "scan 0", "get K", "mget K", "set K x", "mset K x", "del K", "unlink K", "exists K",
	"pexpire K 1", "pexpireat K 1", "pexpiretime K", "hget K x", "hmget K x", "hgetall K", "hset K x x", "hincrby K x 1",
	"zadd K 1 x", "zrem K x", "zcard K", "zcount K 0 1", "zrange K 0 1",
	"xadd K * x x", "xlen K", "xtrim K maxlen 1", "xrevrange K + -", "xpending K x", "xinfo groups K",
}

var placeholder = regexp.MustCompile(`<[^<>]*>`)

// request is a command, and the ACL rules that allow it.
type request struct {
	words []string
	rules []string
}

func (n node) workerRights(ctx context.Context, t Target) error {
	commands := workerCommands
	if t.Config.Redis.WaitReplicas > 0 {
		commands = append(slices.Clone(commands), "wait 1 1")
	}
	pattern, key := "~"+keys.Own(t.Config.Redis.Prefix)+"*", t.Store.State(0)
	var requests []request
	for _, command := range commands {
		words := strings.Fields(command)
		r := request{words: words, rules: []string{"+" + words[0]}}
		if i := slices.Index(words, "K"); i >= 0 {
			words[i], r.rules = key, []string{pattern, "+" + words[0]}
		}
		requests = append(requests, r)
	}
	missing, err := n.denied(ctx, requests)
	switch {
	case err != nil && mentions(err, "NOPERM"):
		n.fail(n.subject(), aclFix(n.server, rulesOf(requests)), "the user may not run Lua scripts, through which every change is made")
	case err != nil && mentions(err, "unknown command"):
		n.fail(n.subject(), "enable EVAL and EVALSHA (see rename-command in redis.conf), or use a Redis that has them",
			"Lua scripting is disabled, and every change is made through it")
	case err != nil:
		return err
	case len(missing) > 0:
		n.fail(n.subject(), aclFix(n.server, rulesOf(missing)), "the user's ACL forbids commands or keys that the worker needs, or the commands are disabled")
	}
	if t.Config.RulesRedis.URL == "" {
		n.ruleRights(ctx, t.Config.Rules)
	}
	return nil
}

// ruleRights only warns, since it has to guess what a template's keys look like.
func (n node) ruleRights(ctx context.Context, rules []config.Rule) {
	var requests []request
	need := func(command, sigil, template string, more ...string) {
		words := append([]string{command, placeholder.ReplaceAllString(template, "1")}, more...)
		requests = append(requests, request{words, []string{sigil + placeholder.ReplaceAllString(template, "*"), "+" + command}})
	}
	for _, rule := range rules {
		for _, template := range slices.Concat(rule.Delete, rule.DeleteMatching) {
			need("unlink", "~", template)
		}
		if len(rule.Delete)+len(rule.DeleteMatching) > 0 {
			requests = append(requests, request{[]string{"scan", "0"}, []string{"+scan"}})
		}
		if rule.Publish.Channel != "" {
			need("publish", "&", rule.Publish.Channel, "x")
		}
	}
	// Rules need no scripts, so a server that cannot answer is not at fault.
	if missing, err := n.denied(ctx, requests); err == nil && len(missing) > 0 {
		n.warn(n.subject(), aclFix(n.server, rulesOf(missing)), "the user's ACL seems to forbid what the rules do, which would hold the worker up")
	}
}

func (n node) denied(ctx context.Context, requests []request) ([]request, error) {
	if len(requests) == 0 {
		return nil, nil
	}
	commands := make([][]string, len(requests))
	for i, r := range requests {
		commands[i] = r.words
	}
	arg, err := json.Marshal(commands)
	if err != nil {
		return nil, err
	}
	indexes, err := redis.NewScript(deniedLua).Eval(ctx, n.client, nil, arg).Int64Slice()
	missing := make([]request, len(indexes))
	for i, index := range indexes {
		missing[i] = requests[index]
	}
	return missing, err
}

func rulesOf(requests []request) string {
	var rules []string
	for _, r := range requests {
		for _, rule := range r.rules {
			if !slices.Contains(rules, rule) {
				rules = append(rules, rule)
			}
		}
	}
	return strings.Join(rules, " ")
}

func aclFix(server config.RedisServer, rules string) string {
	var user string
	if u, err := url.Parse(server.URL); err == nil && server.Mode == config.RedisSentinel {
		user = u.Query().Get("username")
	} else if err == nil {
		// Without a password the client does not log in, and the lone word may well be one.
		if _, logsIn := u.User.Password(); logsIn {
			user = u.User.Username()
		}
	}
	return "ACL SETUSER " + cmp.Or(user, "default") + " " + rules
}
