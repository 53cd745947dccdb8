#!/usr/bin/env perl

# signed-urls check, keygen and completions.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;

my $t = SignedUrls::Nginx->new->write('faulty.yaml' => <<'END', 'warned.yaml' => <<'END', 'good.json' => '{"default": {"algorithm": "deny"}}');
default: { algorithm: cloudflare, secret: hunter2-hunter2, leway: 5 }
exceptions:
  - path: /video/*
    algorithm: alibaba
    secret: short
END
algorithms:
  - { name: allow, path: /a }
  - { name: deny, path: /a/b }
END

sub check {
    my $result = run($COMMAND, 'check', $t->dir . "/$_[0]");
    return "$result->{err}$result->{out}exit $result->{exit}\n" =~ s{\Q${\ $t->dir}\E/}{}gr;
}

is check('good.json'),   "good.json: ok\nexit 0\n",                                                 'a good policy';
is check('absent.yaml'), "error: absent.yaml: cannot be read: no such file or directory\nexit 2\n", 'no policy';
is check('warned.yaml'), <<'END', 'a warning';
warning: warned.yaml:3: algorithms[1]: this rule is never used: the rule on line 2 (algorithms[0]) matches all it does
     3 |   - { name: deny, path: /a/b }
warned.yaml: ok, with 1 warning
exit 0
END
is check('faulty.yaml'), <<'END', 'every error in one run, with its line and no secret';
error: faulty.yaml:1: default.leway: unknown key; did you mean "leeway"?
     1 | default: { algorithm: cloudflare, secret: ********
error: faulty.yaml:3: exceptions[0].path: is a plain prefix and cannot hold *; put patterns in pathFilter
     3 |   - path: /video/*
error: faulty.yaml:5: exceptions[0].secret: the secret must have from 6 to 128 characters
     5 |     secret: ********
faulty.yaml: 3 errors
exit 1
END

$t->write('pasted.yaml' => <<'END');
default: { algorithm: allow }
exceptions:
  - { extensions: [“mp4”], algorithm: deny }
  - path: /private/, /paid/
    algorithm: deny
END
is check('pasted.yaml'), <<'END', 'rules that would leave their files open';
warning: pasted.yaml:3: exceptions[0].extensions[0]: has a typographic quote, which counts as part of it; use plain quotes
     3 |   - { extensions: [“mp4”], algorithm: deny }
warning: pasted.yaml:4: exceptions[1].path: looks like several paths, and is read as one; write a rule for each (if it is meant, percent-encode it)
     4 |   - path: /private/, /paid/
pasted.yaml: ok, with 2 warnings
exit 0
END

$t->write(unset => "null\n", 'session-key' => "a-good-session-secret\n", 'weak.yaml' => <<'END');
default: { algorithm: cloudflare, secretFile: unset, fallback: { algorithm: allow } }
exceptions:
  - { path: /a/, algorithm: cloudflare, keys: [{ secretEnv: URL_SECRET }, { secret: abc123 }] }
  - { path: /b/, algorithm: cloudflare, secret: /etc/nginx/url-key, session: { secret: session-key } }
  - { path: /c/, algorithm: cloudflare, secretFile: session-key, fallback: { algorithm: allow, methods: [OPTIONS] } }
END
local $ENV{URL_SECRET} = '<no value>';
is_deeply [check('weak.yaml') =~ /^(?:warning: weak.yaml:\d+: |weak.yaml: |exit )(.*?)(?:, (?:or|so|and)|$)/mg], [
    'default.fallback: allow with no methods lets in every request that the rule would otherwise refuse',
    'default.secretFile: the secret looks like a placeholder',
    'exceptions[0].keys[0].secretEnv: the secret looks like a placeholder',
    'exceptions[0].keys[1].secret: the secret is under 8 bytes',
    "exceptions[1].secret: the secret looks like a file's path",
    "exceptions[1].session.secret: the secret looks like a file's path",
    'ok, with 6 warnings', 0,
], 'secrets that anyone can guess, and a fallback that needs none';
unlike check('weak.yaml'), qr/null|no value|abc123|url-key|session-key/, 'none of those secrets is shown';

for my $file (qw(faulty.yaml warned.yaml pasted.yaml weak.yaml)) {
    my ($passed, $said) = $t->check("signed_urls_config $file;");
    is_deeply [$said =~ m{\[(?:emerg|warn)\].*/(\Q$file\E.*) in \S+nginx.conf:\d+$}mg], [check($file) =~ /^(?:error|warning): (.*)/mg], "nginx -t has the same words for $file";
    is !!$passed, $file ne 'faulty.yaml', 'and the same outcome';
}

# Runs check in the policies' folder.
sub check_with {
    my (@arguments) = @_;
    my $result = run(qw(sh -c), 'cd "$0" && exec "$@" 2>&1', $t->dir, $COMMAND, 'check', @arguments);
    return "$result->{out}exit $result->{exit}\n";
}

like check_with(qw(faulty.yaml good.json)), qr/^faulty.yaml: 3 errors\ngood.json: ok\nexit 1$/m, 'several policies';
like check_with(qw(absent.yaml faulty.yaml good.json)), qr/\Aerror: absent.yaml: .*^good.json: ok\nexit 2$/ms, 'an unreadable one is the worst, and stops nothing';
is check_with(qw(--strict good.json)), "good.json: ok\nexit 0\n", '--strict passes a good policy';
like check_with(qw(--strict warned.yaml)), qr/^warned.yaml: 1 warning\nexit 1$/m, 'and fails a warning';

subtest '--no-secrets' => sub {
    my @protections = grep { !/^cloudfront/ } split /\n/, slurp("$ROOT/crates/signed-urls/tests/common/protections.txt");
    push @protections, map {"jwt, secretEncoding: $_"} qw(hex base64);
    my $generated = succeed($COMMAND, 'keygen');
    local $ENV{PRESENT_SECRET} = $generated =~ s/\n//r;
    $t->write(present => $generated, 'tenants/a__k' => $generated);
    for my $sources (
        ['keys: [{ name: k, secretFile: present }]',        'keys: [{ name: k, secretFile: absent }]'],
        ['keys: [{ name: k, secretEnv: PRESENT_SECRET }]', 'keys: [{ name: k, secretEnv: ABSENT_SECRET }]'],
        ['keyDirectory: tenants',                           'keyDirectory: absent'],
    ) {
        my ($present, $absent) = map { my $keys = $_; [map {"tenant: a\ndefault: { algorithm: $_, $keys }"} @protections] } @$sources;
        my @files = map {"each-$_.yaml"} 0 .. $#protections;
        my $expected = $t->write(map { ($files[$_] => $present->[$_]) } 0 .. $#files) && check_with(@files);
        like $expected, qr/^exit 0$/m, "every algorithm loads with $sources->[0]";
        $t->write(map { ($files[$_] => $absent->[$_]) } 0 .. $#files);
        is check_with('--no-secrets', @files) =~ s/^ +\d+ \|.*\n//mgr, $expected =~ s/^ +\d+ \|.*\n//mgr, "and says the same with $sources->[1]";
    }

    my $warnings = sub { $t->write('ci.yaml' => join "\n", @_); return check_with(qw(--no-secrets ci.yaml)) };
    is $warnings->('revocations: absent', 'default: { algorithm: cloudflare, secretFile: absent }',
        'buckets: { a: { url: "https://s3.example.com/a", credentialsFile: absent }, b: { url: "https://s3.example.com/b", keys: [{ name: k, secretFile: absent }] } }'),
        "ci.yaml: ok\nexit 0\n", 'lists and credentials are not read';
    like $warnings->("default: { algorithm: $_ }"), qr/cannot read .*exit 1$/s, "$_ is still read"
        for 'jwt, publicKeyFile: absent', 'jwt, jwksFile: absent', 'searchbots, rangeFiles: [absent]';
    like $warnings->('default: { algorithm: cloudflare, secret: abc123 }'), qr/under 8 bytes/, 'a secret in the policy is still checked';

    my $two_rules = sub { my ($rule, @files) = @_; return $warnings->('algorithms:', map { sprintf "  - { path: /$_/, $rule }", $files[$_] } 0, 1) };
    my ($in_path, $grouped) = ('name: alibaba, type: b, secretFile: %s', 'name: cloudflare, secretFile: link, session: { group: g, secretFile: %s }');
    like $two_rules->($in_path, @$_), qr/shares a secret/, "a shared secret is found in @$_" for [qw(a a)], [qw(a ./a)];
    is $two_rules->($in_path, qw(a b)), "ci.yaml: ok\nexit 0\n", 'and not in two files';
    is $two_rules->($grouped, @$_), "ci.yaml: ok\nexit 0\n", "a group has one key in @$_" for [qw(a a)], [qw(a ./a)];
    like $two_rules->($grouped, qw(a b)), qr/lacks the session key/, 'and not in two files';
};

$t->write('bomb.yaml' => join "\n", 'a0: &a0 x', map { "a$_: &a$_ [" . join(',', ('*a' . ($_ - 1)) x 9) . ']' } 1 .. 30);
$t->write('merges.yaml' => join "\n", 'a0: &a0 {a: b}', map { "a$_: &a$_ {<<: [" . join(',', ('*a' . ($_ - 1)) x 9) . ']}' } 1 .. 30);
$t->write('dense.yaml' => 'a: [' . 'a,' x 16_000_000 . ']', 'dense.json' => '{"a": [' . '1,' x 16_000_000 . '1]}');
$t->write('large.yaml' => '#' x 34_000_000, 'flow.yaml' => '[' . 'a,' x 16_000_000 . ']', 'keys.yaml' => 'a: [{' . 'a: b, ' x 5_000_000);
symlink '/dev/zero', $t->dir . '/endless.yaml';
for my $file (qw(bomb.yaml merges.yaml dense.yaml dense.json large.yaml endless.yaml flow.yaml keys.yaml)) {
    my $result = run(qw(sh -c), 'ulimit -v 262144 && exec "$@"', 'sh', $COMMAND, 'check', $t->dir . "/$file");
    like "exit $result->{exit} $result->{err}", qr/^exit 1 .*(?:larger than 32 MiB|too long to read)/, "$file is refused within 256 MiB";
}

my @keys = map { succeed($COMMAND, 'keygen') } 1, 2;
like $keys[0], qr/^[0-9a-f]{64}\n\z/, 'keygen';
isnt $keys[0], $keys[1], 'gives a new key each time';
$t->write(key => $keys[0], 'all.yaml' => join "\n", 'algorithms:', map {"  - { name: $_, path: /$_/, keys: [{ name: k, secretFile: key }] }"} qw(akamai alibaba fastly google-cdn));
is check('all.yaml'), "all.yaml: ok\nexit 0\n", 'which the fussiest algorithms take';

like succeed($COMMAND, 'completions', $_), qr/private-key/, "completions for $_" for qw(bash zsh fish);
is run($COMMAND, @$_)->{exit}, 2, "wrong use: @$_" for [], ['check'], ['sing'], [qw(completions cmd)];
done_testing;
