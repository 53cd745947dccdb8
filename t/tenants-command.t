#!/usr/bin/env perl

# sign, verify and revoke under a policy with tenants.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use JSON::PP qw(decode_json);
use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;
use SignedUrls::Tenants;

delete $ENV{SIGNED_URLS_REDIS};
my $RULES = <<'END';
revocations: revoked
default: { algorithm: cloudflare, keyDirectory: keys, session: { secret: session-secret } }
exceptions:
  - { path: /jwt/, algorithm: jwt, keyDirectory: keys, viewer: sub }
  - { path: /edge/, algorithm: edgecdnx, keyDirectory: keys }
  - { path: /hex/, algorithm: jwt, keyDirectory: keys, secretEncoding: hex }
  - { path: /other/, algorithm: fastly, keyDirectory: other }
END
my $t = SignedUrls::Nginx->new->write(key_files(qw(acme globex two__2026 two__2027 two__2027.bak)), 'keys/broken' => '', 'other/acme' => key_of('other'), revoked => '');
$t->write('policy.yaml' => "tenant: \$http_x_tenant\n$RULES", 'host.yaml' => "tenant: \$host\n$RULES", 'fixed.yaml' => "tenant: acme\n$RULES");
$t->write('none.yaml' => "revocations: revoked\ndefault: { algorithm: cloudflare, secret: right-secret }")->start($TENANT_SERVER);
my ($dir, $end) = ($t->dir, time + 600);

sub command { my ($name, $policy, @rest) = @_; return run($COMMAND, $name, '--config', "$dir/$policy.yaml", @rest) }
sub outcome { return join ' ', @{ command(@_) }{qw(exit out err)} }
sub link_of { my ($file, @more) = @_; return cloudflare(path => '/a', expires => $end, secret => key_of($file), @more) }
sub verdict { my (@arguments) = @_; return decode_json(command('verify', @arguments, '--json')->{out}) }
sub cause   { return verdict(host => @_)->{cause} }

subtest sign => sub {
    my $sign = sub { my ($policy, @rest) = @_; outcome('sign', $policy, '--expires', $end, @rest) =~ s/\s+\z//r };
    is $sign->(host => 'https://ACME:443/a', 'https://globex/a'), '0 https://acme' . link_of('acme') . "\nhttps://globex" . link_of('globex'), 'each URL tells its tenant';
    is $sign->(policy => @$_, '/a'), '0 ' . link_of('acme'), "@$_" for [qw(--tenant acme)], ['--header', 'X-Tenant: acme'], [qw(--var http_x_tenant=acme)];
    is $sign->(fixed => '/a'),                            '0 ' . link_of('acme'),      'a fixed tenant';
    is $sign->(host  => qw(--tenant two /a)),             '0 ' . link_of('two__2027'), 'the last key in sort order signs';
    is $sign->(host  => qw(--tenant two --key 2026 /a)),  '0 ' . link_of('two__2026'), 'unless --key names another';
    for (
        [[host   => '/a'],                              qr/from \$host, which this URL does not tell; give --tenant NAME$/],
        [[policy => '/a'],                              qr/give --tenant NAME, or --var http_x_tenant=VALUE$/],
        [[host   => 'https://nobody/a'],                qr/there is no file nobody or nobody__NAME in \S+keys or \S+other$/],
        [[host   => 'https://broken/a'],                qr/the tenant broken has no usable key: \S+broken is not used: it is empty/],
        [[host   => 'https://globex/other/a'],          qr/there is no file globex or globex__NAME in \S+other$/],
        [[host   => 'https://a__b/a'],                  qr/cannot contain __/],
        [[host   => qw(--tenant ../acme /a)],           qr/a tenant's name may contain only/],
        [[host   => qw(--tenant Acme /a)],              qr/is always in lower case/],
        [[fixed  => qw(--tenant globex /a)],            qr/is always acme/],
        [[none   => qw(--tenant acme /a)],              qr/--tenant does not apply/],
    ) {
        like $sign->(@{ $_->[0] }), qr/^2  error: .*$_->[1]/, "refused: @{ $_->[0] }";
    }
};

subtest verify => sub {
    my $link = link_of('acme');
    like outcome(verify => host => "https://acme$link"), qr/^0 status +valid\n.*^tenant +acme$/ms, 'it shows the tenant';
    is join(' ', @{ verdict(policy => qw(--tenant acme), $link) }{qw(status tenant)}),              'valid acme',           'in JSON too';
    is join(' ', @{ verdict(host => qw(--tenant globex), "https://acme$link") }{qw(status tenant)}), 'bad_signature globex', '--tenant takes the place of the variable';
    is_deeply [@{ verdict(host => "https://nobody$link") }{qw(status tenant)}], ['denied', undef], 'an unknown tenant is null';
    like cause($link),                      qr/does not tell; give --tenant NAME$/,           'a URL that does not tell';
    like verdict(policy => $link)->{cause}, qr/--tenant NAME, or --var http_x_tenant=VALUE/,  'a variable that is not given';
    like cause("https://nobody$link"),      qr/^there is no file nobody or nobody__NAME in /, 'an unknown tenant';
    like cause("https://broken$link"),      qr/broken is not used: it is empty/,              'a faulty key file';
    like cause('https://globex/other/a'),   qr/no file globex or globex__NAME in \S+other$/,  'a tenant with no key for the rule';
    like outcome(verify => host => 'https://two' . link_of('two__2027.bak')), qr/^key file +\S+two__2027.bak is not used: it looks like a backup/m, 'a file that is left out';
};

subtest "a signer's mistakes" => sub {
    my $key = key_of('acme');
    like cause('https://acme' . link_of('acme', secret => "$key\n")),   qr/signer's secret ends with a line end/, 'a line end';
    like cause('https://acme' . link_of('acme', secret => qq("$key"))), qr/signer's secret has quotes/,           'quotes';
    like cause('https://acme' . link_of('other')),                      qr{the one in \S+/other/acme$},           "the tenant's key for another rule";
    like cause('https://acme' . jwt_of('acme', '/hex/a')),              qr/right with secretEncoding: text/,      'another option';
    like cause('https://acme' . cdn77_query(path => '/a', secret => $key)), qr/right with .*cdn77/,               'another algorithm';
    like cause('https://acme' . jwt_of('acme', '/a')),                  qr{valid under rule /jwt/|right with .*jwt}, 'another rule';
    like cause('https://acme' . substr jwt_of('acme', '/jwt/a'), 0, -5), qr/cut short: with 5 more characters/,   'a link that is cut short';
    my %edge = (base => 'https://two', path => '/edge/a', secret => key_of('two__2026'));
    like cause('https://two' . edgecdnx(%edge, key => 2027)),                       qr/the one in \S+two__2026$/,  "the wrong key's name";
    like cause('https://two' . edgecdnx(%edge, key => 2026, base => 'http://two')), qr{signed for http://two, not}, 'another scheme';
    my $url = 'https://acme' . link_of('acme');
    like cause("<$url>"), qr/inside brackets/, 'brackets, which hide the host';
    like cause('https://eur01.safelinks.protection.outlook.com/?url=' . escape($url)), qr/Safe Links/, 'a wrapper, which has another host';

    for my $secret (key_of('globex'), key_of('globex') . "\n") {
        my $result = outcome(verify => host => 'https://acme' . link_of('acme', secret => $secret));
        like $result,   qr/^1 status +bad_signature/,    "another tenant's key is refused";
        unlike $result, qr/likely cause|globex|broken/, 'and nothing is said about it';
    }
};

subtest revoke => sub {
    my $statuses = sub { my ($make) = @_; join ' ', map { status($t, as_tenant($_, $make->($_))) } qw(acme globex) };
    is outcome(revoke => policy => qw(--tenant acme --viewer 42 --until), $end), "0 $dir/revoked: viewer 42 $end tenant=acme\n ", 'a viewer';
    becomes($t, as_tenant(acme => jwt_of('acme', '/jwt/a', sub => 42)), 'revoked', 'is revoked');
    is $statuses->(sub { jwt_of($_[0], '/jwt/a', sub => 42) }), 'revoked valid', 'for that tenant only';

    my $id = id_of($t, as_tenant(globex => link_of('globex')));
    like outcome(revoke => host => 'https://globex' . link_of('globex')), qr/^0 \S+ link $id \d+ tenant=globex\n $/, 'a URL tells its tenant';
    becomes($t, as_tenant(globex => link_of('globex')), 'revoked', 'and is revoked');
    is verdict(host => 'https://globex' . link_of('globex'))->{status}, 'revoked', 'as verify says too';
    like outcome(revoke => fixed => '--link', $id), qr/^0 \S+ link $id tenant=acme\n $/, 'a fixed tenant is the default';
    like outcome(revoke => host => qw(--tenant acne --viewer 42)), qr/^0 .*tenant=acne\n warning: the tenant acne has no key file/, 'a misspelt tenant gets a warning';
    is command(revoke => host => qw(--tenant two --viewer 42))->{err}, '', 'one with only named keys gets none';

    my $before = slurp("$dir/revoked");
    like outcome(revoke => host => @$_), qr/^2  error: .* from \$host, so --link and --viewer need --tenant NAME/, "$_->[0] needs --tenant" for [qw(--viewer 42)], ['--link', $id];
    like outcome(revoke => host => link_of('acme')),              qr/^2  error: URL 1: .*give --tenant NAME/, 'so does a URL that does not tell';
    like outcome(revoke => none => qw(--tenant acme --viewer 1)), qr/^2  error: .*--tenant does not apply/,   'a policy with no tenants takes none';
    is slurp("$dir/revoked"), $before, 'and nothing is written';

    rename "$dir/keys", "$dir/hidden" or die "rename: $!";
    is outcome(revoke => host => qw(--tenant globex --viewer 7)), "0 $dir/revoked: viewer 7 tenant=globex\n ", 'an id needs no access to the keys';
};

$t->stop;
done_testing;
