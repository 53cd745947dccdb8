#!/usr/bin/env perl

# The docs cannot drift: their policies load and fit the schema, their signers work, their links lead somewhere.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use File::Basename qw(dirname);
use JSON::PP qw(decode_json);
use Test::More;

use SignedUrls::Jwks;
use SignedUrls::Nginx;

my @pages = glob "$ROOT/{*.md,docs/*.md,docs/algorithms/*.md,nginx-conf/README.md}";
my $t     = SignedUrls::Nginx->new->key_pair(public => 'RSA');
local $ENV{URL_SECRET}      = succeed($COMMAND, 'keygen') =~ s/\n//r;
local $ENV{URL_PRIVATE_KEY} = $t->dir . '/public.key';
$t->write((map { ($_ => "$ENV{URL_SECRET}\n") } qw(secret old-secret session-secret s3-secret)), 'revoked.txt' => '', 'googlebot.json' => '192.0.2.0/24');
$t->write('jwks.json' => jwk_set($t, 'public'));
$t->write('keys/cdn.example.com' => $ENV{URL_SECRET});
symlink "$TARGET/clients/node_modules", $t->dir . '/node_modules';

sub blocks { return slurp($_[0]) =~ /^```$_[1]\n(.*?)^```$/msg }
sub name   { return $_[0] =~ s{^\Q$ROOT\E/}{}r }

my $schema = succeed($COMMAND, 'schema');

# "valid" or "invalid" for each policy. Checking the schema itself takes seconds, so they go together.
sub by_schema {
    my (@policies) = @_;
    $t->write(map { ("example-$_.yaml" => $policies[$_]) } 0 .. $#policies);
    my @files = map { $t->dir . "/example-$_.yaml" } 0 .. $#policies;
    return split /\n/, succeed({ input => $schema }, "$TARGET/venv/bin/python", "$ROOT/t/clients/schema.py", @files);
}

my @examples = map {
    my $file = $_;
    map { [name($file), $_] } $file =~ /md$/ ? blocks($file, 'yaml') : slurp($file);
} @pages, glob "$ROOT/nginx-conf/*/policy.yaml";
my @fits = by_schema(map { $_->[1] } @examples);
for my $index (0 .. $#examples) {
    is $fits[$index], 'valid', "$examples[$index][0]: the policy fits the schema";
    like join('', @{ run($COMMAND, 'check', $t->dir . "/example-$index.yaml") }{qw(err out)}), qr/^\S+: ok$/, 'and loads with no warning';
}
my @good = map {"default: { algorithm: deny, leeway: $_ }"} '1800.0', '"1800.0"';
push @good, (map {"{ tenant: \$host, default: { algorithm: $_, keyDirectory: keys } }"} qw(cloudflare cloudfront edgecdnx jwt s3)), '{ tenant: acme, algorithms: [] }';
my @bad = ('{}', 'default: { algorithm: s3 }', 'default: { algorithm: s3, keyDirectory: keys, keys: [{ name: a, secret: a }] }',
    'default: { algorithm: alow }', 'default: { algorithm: deny, denyCode: 200 }',
    'default: { algorithm: cloudflare, secret: a, ttl: 5 }', 'default: { algorithm: cdn77, secret: a }', 'algorithms: [{ name: deny }]',
    '{ algorithms: [], default: { algorithm: deny } }', 'default: { algorithm: deny, fallback: { algorithm: deny, path: /a } }');
@fits = by_schema(@good, @bad);
is shift @fits, 'valid',   "the schema takes $_"   for @good;
is shift @fits, 'invalid', "the schema refuses $_" for @bad;

my $definition = decode_json($schema)->{definitions}{exceptionProtection};
my @algorithms = @{ $definition->{properties}{algorithm}{anyOf}[0]{enum} };
my $general    = slurp("$ROOT/docs/policy.md");
for my $index (0 .. $#algorithms) {
    my $page = slurp("$ROOT/docs/algorithms/" . ($algorithms[$index] =~ s/^(allow|deny)$/allow-deny/r) . '.md');
    my @undocumented = grep { !/^algorithm$/ && "$page$general" !~ /`$_[`:]/ } keys %{ $definition->{allOf}[$index]{then}{properties} };
    is_deeply [!!$page, @undocumented], [1], "$algorithms[$index] has a page, with every option";
}

my %runners = (python => ["$TARGET/venv/bin/python", 'py'], php => ['php', 'php'], js => ['node', 'mjs']);
my @signed  = grep { !/allow|deny|searchbots/ } @algorithms;
$t->write(map { ("$_.yaml" => (blocks("$ROOT/docs/algorithms/$_.md", 'yaml'))[0]) } @signed);
$t->start(join "\n", 'signed_urls_base_url https://cdn.example.com;',
    map {"server { listen 127.0.0.1:%%PORT%%; server_name $_; signed_urls_config $_.yaml; location / { empty_gif; } }"} @signed);
for my $algorithm (@signed) {
    ok scalar(() = blocks("$ROOT/docs/algorithms/$algorithm.md", 'python')), "$algorithm has a signer in Python";
    for my $language (sort keys %runners) {
        my ($runner, $extension) = @{ $runners{$language} };
        for my $snippet (blocks("$ROOT/docs/algorithms/$algorithm.md", $language)) {
            my $link = succeed($runner, $t->write("signer.$extension" => $snippet)->dir . "/signer.$extension");
            $t->verdict_is([$link =~ s{^https://cdn.example.com|\n}{}gr, host => $algorithm], 'valid', "$algorithm in $language");
        }
    }
}
$t->stop;

for my $page (@pages) {
    my @broken = grep {
        my ($path, $anchor) = split /#/;
        my $target = $path ? dirname($page) . "/$path" : $page;
        !-e $target || $anchor && !grep { lc tr/ /-/r =~ s/[^\w-]//gr eq $anchor } slurp($target) =~ /^#+ (.*)/mg;
    } slurp($page) =~ /\]\((?!https?:)([^)]+)\)/g;
    is "@broken", '', name($page) . ': no link is broken';
}
done_testing;
