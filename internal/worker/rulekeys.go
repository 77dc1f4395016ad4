package worker

import (
	"context"
	"slices"

	"go.uber.org/zap"

	"github.com/fencepost-cdc/fencepost/internal/config"
	"github.com/fencepost-cdc/fencepost/internal/decoder"
	"github.com/fencepost-cdc/fencepost/internal/deployment"
	"github.com/fencepost-cdc/fencepost/internal/rules"
	"github.com/fencepost-cdc/fencepost/internal/store"
)

// ruleField begins the fields of shard 0's state that hold how each rule's table was last seen.
const ruleField = "rule:"

// clearRuleKeys is a reset for caches that have no fences: it fires the chosen table rules as TRUNCATE does.
// It comes before whatever records that the doubt is settled, so that a crash repeats it.
func (s *session) clearRuleKeys(ctx context.Context, reason string, chosen func(config.Rule) bool) error {
	// The changes that were missed may be of any kind. An Engine serves one goroutine, so this needs its own anyway.
	cfg := *s.Config
	cfg.Rules = slices.Clone(cfg.Rules)
	for i := range cfg.Rules {
		cfg.Rules[i].Ops = nil
	}
	engine, err := rules.New(&cfg)
	if err != nil {
		return err
	}
	var actions rules.Actions
	var names []string
	for i, rule := range cfg.Rules {
		if rule.Table != "" && chosen(rule) {
			engine.OnChange(&actions, i, &decoder.Message{Kind: decoder.Truncate})
			names = append(names, rule.Name)
		}
	}
	if len(names) == 0 {
		return nil
	}
	s.Log.Warn("clearing every key of rules that may have missed changes", zap.Strings("rules", names), zap.String("reason", reason))
	return within(ctx, checkTimeout, func(ctx context.Context) error { return s.runner.Run(ctx, &actions) })
}

func everyRule(config.Rule) bool { return true }

// followRuleTables clears the keys of the rules whose table has changed with no trace in the stream.
func (s *session) followRuleTables(ctx context.Context, published deployment.Published) error {
	signatures := published.RuleSignatures(s.Config)
	if len(signatures) == 0 {
		return nil
	}
	key := s.Store.State(0)
	held, err := store.Bounded(ctx, redisTimeout, func(ctx context.Context) (map[string]string, error) {
		return s.Redis.HGetAll(ctx, key).Result()
	})
	if err != nil {
		return err
	}
	updates := map[string]string{}
	for name, signature := range signatures {
		if held[ruleField+name] != signature {
			updates[ruleField+name] = signature
		}
	}
	if len(updates) == 0 {
		return nil
	}
	if _, err := s.keeper.Refresh(ctx); err != nil {
		return err
	}
	// A rule with no record is new, and has promised nothing yet.
	changed := func(rule config.Rule) bool {
		return updates[ruleField+rule.Name] != "" && held[ruleField+rule.Name] != ""
	}
	if err := s.clearRuleKeys(ctx, "the table was rewritten, replaced, repartitioned or out of the publication", changed); err != nil {
		return err
	}
	_, err = store.Bounded(ctx, redisTimeout, func(ctx context.Context) (int64, error) { return s.Redis.HSet(ctx, key, updates).Result() })
	return err
}
