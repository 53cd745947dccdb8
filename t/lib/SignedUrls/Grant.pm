package SignedUrls::Grant;

# A playlist's grants, as docs/formats.md has them. This shares nothing with the code under test.

use strict;
use warnings;

use Digest::SHA qw(hmac_sha256 sha256);
use Exporter qw(import);
use MIME::Base64 qw(decode_base64url);
use Socket qw(AF_INET AF_INET6 inet_pton);

use SignedUrls::Sign;

our @EXPORT = qw(url_grant link_id end_of);

# From the bytes of a link's digest.
sub link_id { return substr sha256('digest ' . substr $_[0], 0, 16), 0, 12 }

# When the grant in a URL ends.
sub end_of { return unpack 'Q>', "\0\0\0" . substr decode_base64url($_[0] =~ /su-grant=([\w-]+)/), 2, 5 }

# Takes secret, rule (its path), host, expires, link and for: targets, with <N> for a template's number.
# Optional are playlist, network, countries, blocked, rate and viewer.
sub url_grant {
    my %grant = @_;
    my $terms = terms(%grant);
    my $rule  = unpack 'H12', sha256(pack 'Q> Q>/a* Q> Q>', 1, $grant{rule}, 0, 0);
    my %groups;
    for my $subject (map { subject($_) } @{ $grant{for} }) {
        my @pieces = split /\0#/, $subject, -1;
        my $shape  = join '', map { pack 'nC', length $pieces[$_ - 1], length $pieces[$_] =~ s/\D.*//sr } 1 .. $#pieces;
        $groups{$shape}{ substr hmac_sha256("$terms$rule$grant{host}$subject", $grant{secret}), 0, 12 } = 1;
    }
    return unpadded(join '', $terms, map { (chr length($_) / 3, $_, chr keys %{ $groups{$_} }, sort keys %{ $groups{$_} }) } sort keys %groups);
}

sub terms {
    my %grant = @_;
    my ($address, $bits) = split m{/}, $grant{network} // '';
    my @values = (
        $address && chr($bits) . inet_pton($address =~ /:/ ? AF_INET6 : AF_INET, $address),
        @grant{qw(countries blocked)}, $grant{rate} && pack('N', $grant{rate}), $grant{viewer},
    );
    my @fields = map { defined $values[$_] ? pack('C n/a*', $_ + 1, $values[$_]) : () } 0 .. $#values;
    return join '', "\1", ($grant{playlist} ? "\1" : "\0"), substr(pack('Q>', $grant{expires}), 3), $grant{link}, @fields, "\0";
}

sub subject {
    my ($path, $query) = split /\?/, $_[0], 2;
    my $decode = sub { $_[0] =~ s/%([[:xdigit:]]{2})/chr hex $1/ger };
    my @pairs  = map { [map { escape($decode->(tr/+/ /r)) } /^([^=]*)=?(.*)/s] } grep {length} split /&/, $query // '';
    my @order  = sort { $pairs[$a][0] cmp $pairs[$b][0] || $a <=> $b } 0 .. $#pairs;
    return join('', $decode->($path) =~ tr{/}{}sr, map {"\0&$_->[0]=$_->[1]"} @pairs[@order]) =~ s/<N>|%3CN%3E/\0#/gr;
}

1;
