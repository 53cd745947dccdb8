#!/usr/bin/env perl

# What signed-urls sign prints reaches nginx unchanged, whichever client gets it.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use List::Util qw(pairs);
use Test::More;

use SignedUrls::Nginx;

my $t           = SignedUrls::Nginx->new->key_pair(curve => 'EC');
my @protections = split /\n/, slurp("$ROOT/crates/signed-urls/tests/common/protections.txt");
my @rules       = map {
    my $key = $protections[$_] =~ /^cloudfront/ ? 'publicKeyFile: curve.pem' : 'secret: aabbccdd';
    "  - { path: /$_/, algorithm: $protections[$_], keys: [{ name: k1, $key }] }\n";
} 0 .. $#protections;
$t->write('policy.yaml' => join '', "default: { algorithm: deny }\nexceptions:\n", @rules)->start(<<'END');
log_format seen escape=none '$signed_urls_status $request';
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; access_log %%DIR%%/seen.log seen; location / { empty_gif; } }
END
my $base = $t->base;

# Each stands in a name and in a query. A bare # would start the fragment, and in a name a ? the query.
my @printable = grep { !/[#?]/ } map {chr} 0x20 .. 0x7E;
my @texts     = (
    join('', @printable),
    join('', map { sprintf '%%%02X', $_ } 0x20 .. 0x7E),
    join('', map { sprintf '%%%02x', $_ } 0x20 .. 0x7E, 0xE4, 0xB8, 0xAD, 0xFF),
    "\xe4\xb8\xad\xc3\xa9\xff", '100%', '%%34%31', '%zz%2', 'a//b', "it's", 'a|b', 'a[1]',
);

# Of a value with & and then =, bunny cannot tell where it ends.
sub in_query { return $_[0] =~ s/%3d//ir }

my @links;
for my $index (0 .. $#protections) {
    my @urls  = map { ("$base/$index/n$_/file", "$base/$index/n/file?n=" . in_query($_) . '?') } @texts;
    my @flags = ('--private-key', $t->dir . '/curve.key', $protections[$index] =~ /bindClientIp/ ? qw(--client-ip 127.0.0.1) : ());
    # That message reaches no deeper than one folder.
    @urls = map { s{/$index/n\K([^?]*)(?=/file$)}{$1 =~ s{/|%2f}{}gir}er } @urls if $protections[$index] =~ /fields/;
    # A claim holds only UTF-8.
    @urls = map { s/(?:\xff|%ff)(?=\/file$)//r } @urls if $protections[$index] =~ /^jwt/;
    push @links, split /\n/, succeed($COMMAND, 'sign', '--config', $t->dir . '/policy.yaml', @flags, @urls);
    next if $protections[$index] !~ /^(?:akamai|bunny|cloudfront|edgecdnx|google-cdn)$/;
    push @links, map { succeed($COMMAND, 'sign', '--config', $t->dir . '/policy.yaml', @flags, '--prefix', $_, "${_}file") =~ s/\n//r }
        "$base/$index/it's a|%7e%c3%a9[1]/";
}
my @expected = map { 'valid GET ' . s/^\Q$base\E|\t.*//gr . ' HTTP/1.1' } @links;
cmp_ok scalar @links, '>', 2 * @texts * @protections, 'there are links for every protection';

# Links that need no cookie go to one run of the program, so long as they follow one another.
sub in_batches {
    my (@command) = @_;
    my @batches;
    for (@links) {
        my ($url, $cookie) = split /\t/;
        push @batches, $cookie // '', [] if !@batches || $batches[-2] ne ($cookie // '');
        push @{ $batches[-1] }, $url;
    }
    run(@command, '--header', "Cookie: $_->[0]", @{ $_->[1] }) for pairs @batches;
    return;
}

my $input   = { input => join '', map {"$_\n"} @links };
my %clients = (
    curl     => sub { in_batches(qw(curl -q --silent)) },
    wget     => sub { in_batches(qw(wget --no-config --quiet -O -)) },
    requests => sub { succeed($input, "$TARGET/venv/bin/python", "$ROOT/t/clients/fetch.py") },
    fetch    => sub { succeed($input, 'node', "$ROOT/t/clients/fetch.mjs") },
);
for my $client (sort keys %clients) {
    my $log = $t->dir . '/seen.log';
    truncate $log, 0 or die "$log: $!";
    $clients{$client}->();
    # One worker logs in order, so once this request is there, all before it are.
    $t->request('/end');
    wait_for('the log', sub { slurp($log) =~ m{^denied GET /end }m });
    is_deeply [grep { !m{ /end } } split /\n/, slurp($log)], \@expected, "$client sends each link as it is, and it is valid";
}

$t->stop;
done_testing;
