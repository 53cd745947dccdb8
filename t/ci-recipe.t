#!/usr/bin/env perl

# nginx-conf/ci/check-policies, in a throwaway git repository.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use File::Basename qw(dirname);
use Test::More;

use SignedUrls::Nginx;

my $policy = <<'END';
default: { algorithm: cloudflare, secretFile: /run/secrets/absent, methods: [GET] }
exceptions:
  - path: /public/
    algorithm: allow
    methods: [GET]
END
my $bots = "default: { algorithm: searchbots, rangeFiles: [ranges.txt] }\n";
my $t    = SignedUrls::Nginx->new->write('repo/policies/cdn.yaml' => $policy, 'repo/bots/my policy.yaml' => $bots,
    'repo/bots/ranges.txt' => "192.0.2.0/25\n", 'repo/generated.yaml' => $bots =~ s/ranges/generated/r,
    'repo/broken.yaml' => "default: { algorithm: alow }\n");

delete @ENV{ grep {/^GIT_/} keys %ENV };
local @ENV{qw(GIT_CONFIG_GLOBAL GIT_CONFIG_NOSYSTEM)} = ('/dev/null', 1);
local $ENV{PATH} = dirname($COMMAND) . ":$ENV{PATH}";

sub git { my ($directory, @arguments) = @_; return succeed('git', '-C', $t->dir . "/$directory", @arguments) }

# Runs a shell command in a folder of the clone.
sub shell {
    my ($directory, $command) = @_;
    my $result = run(qw(bash -c), qq(cd "\$0" && { $command; } 2>&1), $t->dir . "/clone/$directory");
    return "$result->{out}exit $result->{exit}\n";
}

git('repo', @$_) for [qw(init -q -b main)], [qw(add .)], [qw(-c user.name=Test -c user.email=test@example.com commit -q -m base)];
git('.', qw(clone -q repo clone));
succeed('cp', "$ROOT/nginx-conf/ci/check-policies", $t->dir . '/clone');

my $page = slurp("$ROOT/docs/ci.md");
my ($commands, $output) = map { $page =~ /^```$_\n(.*?)\n```$/ms } qw(sh text);
$commands =~ s/git fetch/git fetch -q/;
is shell('.', $commands), "policies/cdn.yaml: ok\nexit 0\n", 'an unchanged policy passes without its secret';

$t->write('clone/policies/cdn.yaml' => $policy =~ s{/public/}{/public}r, 'clone/policies/shop.yaml' => $policy);
is shell('.', $commands), "$output\nexit 1\n", 'a changed and a new policy give the output in the docs';
like shell('policies', '../check-policies main cdn.yaml'), qr/no longer need a link.*exit 1$/s, 'from a subdirectory';
like shell('.', './check-policies main "$PWD/policies/cdn.yaml"'), qr/no longer need a link.*exit 1$/s, 'by an absolute path';
is git('clone', qw(diff --cached --name-only)), '', "the repository's index is untouched";

git('clone', qw(mv policies/cdn.yaml policies/renamed.yaml));
like shell('.', './check-policies main policies/renamed.yaml'), qr/no longer need a link.*exit 1$/s, 'a renamed policy is compared with its old version';

$t->write('clone/bots/ranges.txt' => "192.0.2.0/24\n");
like shell('.', './check-policies main bots/*.yaml'), qr{GET /file from 192\.0\.2\.128\n.*exit 1$}s, 'the old policy has its old files';

$t->write('clone/broken.yaml' => "default: { algorithm: deny }\n", 'clone/warned.yaml' => "algorithms: []\n");
like shell('.', './check-policies main broken.yaml'), qr/unknown algorithm.*^broken.yaml has errors in main, so it is not compared\nbroken.yaml: ok\nexit 0$/ms,
    'a repair passes, and the old errors are shown';

$t->write('clone/generated.txt' => "192.0.2.0/25\n", 'clone/generated.yaml' => "default: { algorithm: allow }\n");
like shell('.', './check-policies main generated.yaml'), qr/are now open.*exit 1$/s, 'an old policy that names an uncommitted file is compared too';
like shell('.', './check-policies main warned.yaml'), qr/everything is open.*exit 1$/s, 'a warning in a new policy fails';
like shell('.', './check-policies main absent.yaml warned.yaml'), qr/cannot be read.*warned.yaml: 1 warning\nexit 2$/s, 'the worst status counts';
is shell('.', './check-policies absent broken.yaml'), "error: git has no commit absent; fetch it first\nexit 2\n", 'a missing base is not taken for new policies';
like shell('.', './check-policies main'), qr/^usage: .*exit 2$/s, 'no policy';
done_testing;
