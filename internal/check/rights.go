package check

import (
	"context"
	"slices"
	"strings"

	"github.com/fencepost-cdc/fencepost/internal/catalog"
	"github.com/fencepost-cdc/fencepost/internal/provision"
)

func (c *postgresCheck) schema(ctx context.Context) error {
	if !c.server.HasSchema {
		c.needCreate()
		return nil
	}
	fix, err := provision.SchemaHandOver(ctx, c.Pool, c.server.Role)
	if fix != "" {
		c.fail("postgres", fix+" -- or, if another deployment's role owns it, connect as that role",
			"role %s does not own schema fencepost and what is in it, which the worker writes to and migrates", c.server.Role)
	}
	return err
}

func (c *postgresCheck) needCreate() {
	if !c.server.MayCreate {
		c.fail("postgres", "GRANT CREATE ON DATABASE "+provision.Name(c.server.Database)+" TO "+c.role()+";",
			"role %s may not create schema fencepost or publications (`cdcworker setup --print-sql` does without that right)", c.server.Role)
	}
}

func (c *postgresCheck) functions(ctx context.Context) error {
	grants, err := provision.FunctionGrants(ctx, c.Pool, c.Config, c.server.Role)
	if len(grants) > 0 {
		c.fail("postgres", strings.Join(grants, " "), "role %s may not call built-in functions that the worker needs", c.server.Role)
	}
	return err
}

func (c *postgresCheck) tables(ctx context.Context) error {
	survey, err := provision.Take(ctx, c.Pool, c.Config, c.Engine)
	if err != nil {
		return err
	}
	if c.starting {
		c.add(survey.Plan.Blocking(c.known.Domains)...)
	} else {
		c.add(survey.Plan.Findings...)
	}
	for _, p := range survey.Publications {
		if err := c.publication(ctx, p); err != nil {
			return err
		}
	}
	return nil
}

// publication reports the changes to p that the worker would try, and be refused.
func (c *postgresCheck) publication(ctx context.Context, p provision.Publication) error {
	if len(p.Statements(p.Got)) == 0 {
		return nil
	}
	if found := catalog.Intrusion(p.Publication, p.Got); len(found) > 0 {
		c.failAtFirst(found[0].Subject, found[0].Fix, "%s", found[0].Problem)
		return nil
	}
	owned, foreign, err := c.ownership(ctx, p)
	if err != nil {
		return err
	}
	subject, exists := "publication "+p.Name, p.Got.OID != 0
	if len(foreign) == 0 && (owned || !exists) {
		if !exists {
			c.needCreate()
		} else if !p.Got.Managed {
			c.warn(subject, "set postgres.publication to a new name if something else reads this one",
				"Fencepost did not create it, and will add tables to it")
		}
		return nil
	}

	if p.Got.Tables[catalog.OutboxTable] == "" {
		// It may not exist yet. The worker adds it, once it owns the publication.
		p.Tables = slices.DeleteFunc(slices.Clone(p.Tables), func(table string) bool { return table == catalog.OutboxTable })
	}
	fix := slices.Clone(p.Widen)
	for _, statement := range p.Statements(p.Got) {
		fix = append(fix, statement+";")
	}
	if !owned && (!exists || p.Got.Managed || p.InsertOnly) {
		fix = append(fix, p.HandOver(c.server.Role))
	}
	report := c.failAtFirst
	if !exists {
		report = c.fail
	}
	switch sql := strings.Join(fix, " "); {
	case len(foreign) > 0:
		report(subject, sql, "it lacks %s, which role %s does not own and so cannot add", strings.Join(foreign, ", "), c.server.Role)
	case p.Got.Sound && len(p.Missing()) == 0 && !p.InsertOnly:
		c.warn(subject, sql, "it has tables that the config no longer names, and role %s does not own it", c.server.Role)
	default:
		report(subject, sql, "it leaves out tables or operations, and role %s does not own it", c.server.Role)
	}
	return nil
}

// ownership returns whether the role owns p, and which of the tables to be added it does not own.
func (c *postgresCheck) ownership(ctx context.Context, p provision.Publication) (owned bool, foreign []string, err error) {
	// Names are compared as text, since a cast to regclass needs USAGE on the schema.
	err = c.Pool.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM pg_publication WHERE pubname = $1 AND pg_has_role(pubowner, 'USAGE')),
		       ARRAY(SELECT name FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace,
		                  format('"%s"."%s"', replace(nspname, '"', '""'), replace(relname, '"', '""')) name
		             WHERE relkind IN ('r', 'p') AND nspname <> 'fencepost' AND name = ANY ($2) AND NOT pg_has_role(relowner, 'USAGE')
		             ORDER BY name)`, p.Name, p.Missing()).Scan(&owned, &foreign)
	return owned, foreign, err
}
