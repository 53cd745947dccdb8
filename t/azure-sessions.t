#!/usr/bin/env perl

# What a session keeps of an Azure link's restrictions, the limits on such a link, and the command.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Azure;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my @carriers = qw(cookie path playlist);
my $azure    = 'algorithm: azure, account: acme, secretFile: secret';
my %options  = (cookie => ', parents: 2', path => '', playlist => '');
my $rules    = join '', map {"  - { path: /$_/, $azure, methods: [GET, PUT], session: { secret: session-secret, carrier: $_$options{$_} } }\n"} @carriers;
my $t        = SignedUrls::Nginx->new->write(secret => "$ACCOUNT_KEY\n", 'revoked.txt' => '', 'policy.yaml' => <<"END")->start(<<'END');
revocations: revoked.txt
default: { $azure, viewer: rsce }
exceptions:
$rules  - { path: /once/, $azure, maxClients: 1 }
END
signed_urls_config policy.yaml;
set_real_ip_from 127.0.0.1;
map $http_x_scheme $scheme_in_test { default https; http http; }
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_base_url $scheme_in_test://cdn.example.com;
    location / { proxy_pass http://127.0.0.1:%%PORT_app%%; }
}
server { listen 127.0.0.1:%%PORT_app%%; signed_urls off; return 200 "#EXTM3U\n1.ts\n"; }
END
my ($dir, $base) = ($t->dir, 'https://cdn.example.com');
my @config = ('--config', "$dir/policy.yaml");

# Returns the request for a segment, or nothing if the link, which must be valid, starts no session.
sub segment {
    my ($link, @request) = @_;
    my ($response, $path) = ($t->request($link, @request), $link =~ s/a\.m3u8.*/1.ts/r);
    die "$link is $response->{'x-status'}\n" if $response->{'x-status'} ne 'valid';
    return $response->{location} =~ s{^https?://[^/]+}{}r =~ s/a\.m3u8.*/1.ts/r if $response->{location};
    return ($path, cookie => cookie_of($response)) if $response->{'set-cookie'};
    return map {"$path?$_"} $response->{body} =~ /(su-grant=.*)/;
}

sub from { return (headers => ["X-Real-IP: $_[0]"]) }

my %orders = (
    plain     => {},
    slash     => { kind => 'directory', directory => 'show/hd/' },
    doubled   => { kind => 'directory', directory => 'show//hd' },
    (map { ($_ => { sp => $_ }) } qw(rw rc ra)),
    container => { kind => 'container' },
    directory => { kind => 'directory', directory => 'show/hd' },
    https     => { python => { protocol => 'https' } },
    network   => { python => { ip => '127.0.0.0-127.0.0.255' } },
    range     => { python => { ip => '127.0.0.1-127.0.0.5' } },
    version   => { python => { version_id => 'v1' } },
);
my %link = named_sas(
    python => once => { container => 'once' }, viewer => { python => { content_encoding => 'ann lee' } }, media => {},
    map { my $carrier = $_; map { ("$carrier $_" => { container => $carrier, name => 'show/hd/a.m3u8', %{ $orders{$_} } }) } keys %orders } @carriers
);

for my $carrier (@carriers) {
    $t->verdict_is([segment($link{"$carrier $_"})], 'valid', "$carrier: $_ starts a session") for qw(plain container directory https network);
    my @plain = segment($link{"$carrier plain"});
    $t->verdict_is([@plain, method => 'PUT'], 'wrong_method', "$carrier: a grant only reads");
    is_deeply [segment($link{"$carrier $_"})], [], "$carrier: sp=$_ starts no session" for qw(rw rc ra);
    is_deeply [segment($link{"$carrier rw"}, method => 'PUT')], [], "$carrier: an upload starts none";
    $t->verdict_is([segment($link{"$carrier https"}), headers => ['X-Scheme: http']], 'out_of_scope', "$carrier: a grant keeps spr=https");
    my @bound = segment($link{"$carrier network"});
    $t->verdict_is([@bound, from($_->[0])], $_->[1], "$carrier: a grant for a network, from $_->[0]") for ['127.0.0.255', 'valid'], ['127.0.1.0', 'wrong_client'];
    is_deeply [segment($link{"$carrier range"})],                     [], "$carrier: a range that is no network starts none";
    is_deeply [segment($link{"$carrier version"} . '&versionid=v1')], [], "$carrier: nor does a link for one version";
}
$t->verdict_is([segment($link{'playlist plain'}), headers => ['X-Scheme: http']], 'valid', 'without spr, a grant in a playlist has no scheme');
$t->verdict_is(['/cookie/show/1.ts', cookie => cookie_of($t->request($link{"cookie $_->[0]"}))], $_->[1], "parents, with a $_->[0] link")
    for [plain => 'valid'], [container => 'valid'], [directory => 'out_of_scope'];

# However the client spells the path and sdd, the session of a folder's link stays in that folder.
for my $name (qw(directory slash doubled)) {
    my (@valid, @escaped);
    my @outside = (qw(/cookie/1.ts /cookie/show/1.ts /cookie/show/hd2/1.ts), $name eq 'doubled' ? '/cookie/show/hd/1.ts' : ());
    for my $folder (qw(show/hd/ show/hd// show/hd/// show/hd/%2F show/hd%2F/ show%2Fhd%2F show//hd/ show//hd// show/hd/x//)) {
        for my $depth (0 .. 5) {
            my $link     = "/cookie/${folder}a.m3u8?sdd=$depth&" . $link{"cookie $name"} =~ s/.*\?//r =~ s/sdd=\d+&?//r;
            my $response = $t->request($link);
            next if $response->{'x-status'} ne 'valid';
            push @valid, $link;
            next if !$response->{'set-cookie'};
            push @escaped, map {"$link opens $_"} grep { $t->request($_, cookie => cookie_of($response))->{'x-status'} eq 'valid' } @outside;
        }
    }
    is_deeply [!!@valid, @escaped], [1], "$name: no spelling widens the session";
}

sub explained { my ($link, @flags) = @_; return run($COMMAND, 'verify', @config, @flags, $link =~ m{^/} ? "$base$link" : $link)->{out} }
like explained($link{'cookie range'}, qw(--client-ip 127.0.0.1)), qr/^session +the link starts none: .*not one CIDR network/m, 'verify says why there is no session';
like explained($link{media}, qw(--method PUT)), qr/^likely cause +sp needs/m, 'and what a method needs';
like explained("http://cdn.example.com$link{'cookie https'}"), qr/^likely cause .*signed_urls_base_url/m, 'and why the scheme may be wrong';
like explained($link{viewer}), qr/^viewer +ann lee$/m, 'a signed field names the viewer';

# One link has one id, whatever is changed that its signature does not cover.
$t->verdict_is([$link{once}, from('192.0.2.1')], 'valid', 'maxClients: the first client');
$t->verdict_is([$_, from('192.0.2.2')], 'too_many_clients', 'and a second, with another spelling') for "$link{once}&sdd=7", $link{once} =~ s/%3D//r, $link{once} =~ s/%3A/:/gr;
succeed($COMMAND, 'revoke', @config, "$base$link{media}");
like explained("$link{media}&sdd=1"), qr/\brevoked\b/, 'revoke';

# sign makes what the SDK makes.
sub signed { my (@flags) = @_; return succeed($COMMAND, 'sign', @config, qw(--expires 4000000000), @flags) =~ s/^\Q$base\E|\n//gr }
sub sorted { return join '&', sort split /[?&]/, $_[0] }
my @cases = (
    [["$base/media/a%20b"], { name => 'a b' }],
    [['--method', 'PUT', "$base/media/a.txt"], { sp => 'w' }],
    [['--prefix', '/media/', "$base/media/a.txt"], { kind => 'container' }],
    [['--prefix', '/media/d/e/', "$base/media/d/e/a"], { kind => 'directory', directory => 'd/e', name => 'd/e/a' }],
    [[qw(--client-ip 192.0.2.1 --not-before 3000000000), "$base/media/a.txt"], { start => 3_000_000_000, node => { ipRange => { start => '192.0.2.1' } } }],
    [[qw(--viewer ann), "$base/media/a.txt?rscd=a+b"], { node => { contentDisposition => 'a b', contentEncoding => 'ann' } }],
);
my @expected = sas(node => map { { sv => '2020-12-06', expiry => 4_000_000_000, %{ $_->[1] } } } @cases);
is sorted(signed(@{ $cases[$_][0] })), sorted($expected[$_] =~ s/%2F(?=.*\?)/\//gr), "sign @{ $cases[$_][0] }" for 0 .. $#cases;
$t->verdict_is(signed("$base/media/a.txt?versionid=v1"), 'valid', 'sign, for one version');
like run($COMMAND, 'sign', @config, @{ $_->[0] }, "$base/media/a.txt$_->[1]")->{err}, qr/$_->[2]/, "sign refuses: $_->[2]"
    for [[qw(--prefix /media/a)], '', 'end with /'], [[qw(--prefix /)], '', 'a container'], [[qw(--method POST)], '', 'only GET'], [[], '?comp=list', 'select an operation'];

# detect finds the account in the host, or is told it.
sub detect { my (@arguments) = @_; return run($COMMAND, 'detect', '--secret-file', "$dir/secret", @arguments) }
like detect(@$_)->{out}, qr/^  algorithm: azure\n  account: acme\n/m, 'detect: ' . "@$_" =~ s/\?.*//r
    for (map { ["https://$_$link{media}"] } qw(acme.blob.core.windows.net acme-secondary.blob.core.windows.net files.acme.example)),
    ["https://acme.dfs.core.windows.net$link{'cookie directory'}"], ["https://acme.blob.core.windows.net$link{'cookie range'}"], ['--var', 'account=acme', "$base$link{media}"];
like detect("$base$link{media}")->{err}, qr/as azure, it is bad_signature.*Give --var account=NAME/s, 'detect asks for an account that it cannot guess';
like detect("https://acme.example$link{media}&si=p")->{err}, qr/as azure, it is malformed \(si names/, 'and names what is not supported';

for my $case (['', 'account'], [', account: a/b', 'account']) {
    like run($COMMAND, 'check', $t->write('bad.yaml' => "default: { algorithm: azure, secretFile: secret$case->[0] }")->dir . '/bad.yaml')->{err}, qr/$case->[1]/, "check refuses the account in '$case->[0]'";
}

$t->stop;
done_testing;
