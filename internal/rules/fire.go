package rules

import "time"

// fire adds the rule's actions for the values in r.values.
func (e *Engine) fire(out *Actions, r *rule, reason string) {
	var days dayRange
	if r.EachDay.As != "" {
		days = daysBetween(r.values[r.from], r.values[r.to], r.EachDay.MaxDays)
	}
	counts := out.tally(r)
	scans := false
	for _, t := range r.deletes {
		expand(days, t.daily, func(day value) {
			var result outcome
			e.buffer, result = t.render(e.buffer[:0], r.values, day)
			if result == tooWide {
				counts.tooWide++
				return
			}
			if result == widened {
				counts.widened++
			}
			next := task{rule: r.Name, kind: kindKey, target: string(e.buffer)}
			if result == widened || t.form == formPattern {
				next.kind, next.queued, scans = kindPattern, true, true
			}
			out.add(next, reason)
			if r.DeleteAgain > 0 {
				next.queued, next.delay = true, r.DeleteAgain
				out.add(next, reason)
			}
		})
	}
	if r.channel == nil {
		return
	}
	expand(days, r.channel.daily || r.message.daily, func(day value) {
		var result outcome
		if e.buffer, result = r.channel.render(e.buffer[:0], r.values, day); result != exact {
			counts.noChannel++
			return
		}
		channel := string(e.buffer)
		e.buffer, _ = r.message.render(e.buffer[:0], r.values, day)
		out.add(task{rule: r.Name, kind: kindPublish, target: channel, message: string(e.buffer), queued: scans}, reason)
	})
}

// expand calls visit for each day, or once with an unknown day if there is no range to go through.
func expand(days dayRange, daily bool, visit func(day value)) {
	if !daily || days.count == 0 {
		visit(value{})
		return
	}
	var text []byte
	for i := range days.count {
		text = days.first.AddDate(0, 0, i).AppendFormat(text[:0], time.DateOnly)
		visit(value{text: text, known: true})
	}
}
